# Rscript hierarchical.R glmer TABLE OUT: a binary probit with random intercepts, by quadrature.
# Rscript hierarchical.R bayesm TABLE OUT SWEEPS: a hierarchical logit of Cracker. Prints the seconds.
given <- commandArgs(trailingOnly = TRUE)
table <- read.csv(given[2])
set.seed(1)

if (given[1] == "glmer") {
  suppressMessages(library(lme4))
  fit <- glmer(y ~ x + (1 | id), table, binomial("probit"), nAGQ = 25)
  errors <- sqrt(diag(2 * solve(fit@optinfo$derivs$Hessian)))
  found <- cbind(c(fixef(fit), getME(fit, "theta")), errors[c(2, 3, 1)])
} else {
  suppressMessages(library(bayesm))
  brands <- c("kleebler", "nabisco", "private", "sunshine")
  people <- lapply(split(table, table$id), function(own) list(
    y = match(own$choice, brands),
    X = createX(4, 1, NULL, log(as.matrix(own[paste0("price.", brands)])), NULL, base = 4)
  ))
  seconds <- system.time(capture.output(fit <- rhierMnlRwMixture(
    list(p = 4, lgtdata = people), list(ncomp = 1),
    list(R = as.integer(given[4]), keep = 5, nprint = 0)
  )))[["elapsed"]]
  found <- t(sapply(fit$nmix$compdraw, function(draw) {
    covariance <- solve(tcrossprod(draw[[1]]$rooti))
    c(draw[[1]]$mu, sqrt(diag(covariance)), cov2cor(covariance)[lower.tri(covariance)])
  }))
  cat(seconds)
}
write.table(found, given[3], row.names = FALSE, col.names = FALSE)
