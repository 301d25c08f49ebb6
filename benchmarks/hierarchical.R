# Rscript hierarchical.R glmer TABLE OUT: a binary probit with random intercepts, by quadrature.
# Rscript hierarchical.R bayesm TABLE OUT SWEEPS SEED: a hierarchical logit. Prints the seconds.
# Its table has a row for each alternative: id, the number of the chosen one as y, and the variables.
# With "people" in place of "bayesm", it writes each person's own draws instead, and with
# "pooled" those of a plain multinomial logit. Columns that begin with z_ are demographics, and
# then it writes the draws of their shifts.
given <- commandArgs(trailingOnly = TRUE)
table <- read.csv(given[2])
set.seed(1)

if (given[1] == "glmer") {
  suppressMessages(library(lme4))
  fit <- glmer(y ~ x + (1 | id), table, binomial("probit"), nAGQ = 25)
  errors <- sqrt(diag(2 * solve(fit@optinfo$derivs$Hessian)))
  found <- cbind(c(fixef(fit), getME(fit, "theta")), errors[c(2, 3, 1)])
} else if (given[1] == "pooled") {
  suppressMessages(library(bayesm))
  size <- max(table$y)
  cat(system.time(capture.output(fit <- rmnlIndepMetrop(
    list(p = size, y = table$y[seq(1, nrow(table), size)], X = as.matrix(table[-(1:2)])),
    Mcmc = list(R = as.integer(given[4]), keep = 5, nprint = 0)
  )))[["user.self"]])
  found <- unclass(fit$betadraw)
} else {
  suppressMessages(library(bayesm))
  set.seed(as.integer(given[5]))
  size <- max(table$y)
  traits <- startsWith(names(table), "z_")
  z <- if (any(traits)) list(Z = scale(table[!duplicated(table$id), traits], scale = FALSE))
  table <- table[!traits]
  people <- lapply(split(table, table$id), function(own) list(
    y = own$y[seq(1, nrow(own), size)], X = as.matrix(own[-(1:2)])
  ))
  seconds <- system.time(capture.output(fit <- rhierMnlRwMixture(
    c(list(p = size, lgtdata = people), z), list(ncomp = 1),
    list(R = as.integer(given[4]), keep = 5, nprint = 0)
  )))[["user.self"]]
  found <- t(sapply(fit$nmix$compdraw, function(draw) {
    covariance <- solve(tcrossprod(draw[[1]]$rooti))
    c(draw[[1]]$mu, sqrt(diag(covariance)), cov2cor(covariance)[lower.tri(covariance)])
  }))
  if (any(traits)) found <- unclass(fit$Deltadraw)
  if (given[1] == "people") {
    kept <- dim(fit$betadraw)[3]
    found <- matrix(fit$betadraw[, , seq(kept / 4, kept, 5)], length(people))
  }
  cat(seconds)
}
write.table(found, given[3], row.names = FALSE, col.names = FALSE)
