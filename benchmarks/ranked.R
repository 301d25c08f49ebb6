# Rscript ranked.R TABLE SWEEPS OUT: R's MNP on full rankings of four products. Prints the seconds.
given <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(MNP))
set.seed(1)
long <- read.csv(given[1])
wide <- function(values) matrix(values, ncol = 4, byrow = TRUE)
# MNP takes a larger number as better, and the last column as the base.
table <- data.frame(wide(5 - long$rank), wide(long$price))
names(table) <- c("a", "b", "c", "d", "pa", "pb", "pc", "pd")
seconds <- system.time(fit <- mnp(
  cbind(a, b, c, d) ~ 1, choiceX = list(a = pa, b = pb, c = pc, d = pd), cXnames = "price",
  data = table, n.draws = as.integer(given[2]), thin = 4, p.var = 10, trace = FALSE
))[["elapsed"]]
write.table(fit$param[, apply(fit$param, 2, sd) > 1e-9], given[3], row.names = FALSE, col.names = FALSE)
cat(seconds)
