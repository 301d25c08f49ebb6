# Rscript peers.R PACKAGE SWEEPS THIN SEED OUT
# Fits MNP with log price to detergent. Writes the identified draws to OUT, and prints the seconds.
given <- commandArgs(trailingOnly = TRUE)
sweeps <- as.integer(given[2])
thin <- as.integer(given[3])
set.seed(as.integer(given[4]))
suppressMessages(library(given[1], character.only = TRUE))
data(detergent, package = "MNP")
brands <- c("Tide", "EraPlus", "Surf", "Solo", "All", "Wisk")
prices <- log(as.matrix(detergent[paste0(brands, "Price")]))
choice <- match(detergent$choice, brands)

if (given[1] == "MNP") {
  # MNP puts the base first and keeps the order of the other levels.
  table <- data.frame(choice = factor(brands[choice], brands[c(6, 1:5)]), prices)
  seconds <- system.time(fit <- mnp(
    choice ~ 1,
    choiceX = list(Tide = TidePrice, EraPlus = EraPlusPrice, Surf = SurfPrice,
                   Solo = SoloPrice, All = AllPrice, Wisk = WiskPrice),
    cXnames = "price", data = table, base = "Wisk", n.draws = sweeps, thin = thin - 1,
    p.var = 10, trace = FALSE
  ))[["elapsed"]]
  draws <- fit$param
} else {
  X <- createX(p = 6, na = 1, nd = NULL, Xa = prices, Xd = NULL, DIFF = TRUE, base = 6)
  seconds <- system.time(capture.output(fit <- rmnpGibbs(
    Data = list(p = 6, y = choice, X = X), Mcmc = list(R = sweeps, keep = thin, nprint = 0)
  )))[["elapsed"]]
  first <- fit$sigmadraw[, 1]
  draws <- cbind(fit$betadraw / sqrt(first), fit$sigmadraw[, lower.tri(diag(5), TRUE)] / first)
}
write.table(draws[, apply(draws, 2, sd) > 1e-9], given[5], row.names = FALSE, col.names = FALSE)
cat(seconds)
