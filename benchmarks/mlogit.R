# Fit mlogit's probit to the ketchup table with its default settings, and print the seconds.
# Usage: Rscript mlogit.R ketchup.csv
suppressMessages(library(mlogit))
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
data <- dfidx(table, choice = "Ketchup.choice", varying = grep("^price", names(table)))
seconds <- system.time(fit <- mlogit(Ketchup.choice ~ log(price), data, probit = TRUE))
cat(logLik(fit), seconds[["elapsed"]], "\n")
