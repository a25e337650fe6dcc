# Runs bayesm on a linear instrumental-variable model, and writes the seconds taken and then the effect's draws.
# Arguments: sampler, data file, draws, output file. The data's columns are y, x, the instrument, and controls.
suppressMessages(library(bayesm))
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.matrix(read.csv(arguments[2]))
mcmc <- list(R = as.integer(arguments[3]), keep = 1, nprint = 0)
y <- data[, 1]
x <- data[, 2]
z <- data[, -(1:2), drop = FALSE]
w <- data[, -(1:3), drop = FALSE]
set.seed(1)
if (arguments[1] == "rivGibbs") {
  z <- cbind(1, z)
  w <- cbind(1, w)
  prior <- list(Ad = diag(1e-4, ncol(z)), Abg = diag(1e-4, ncol(w) + 1), nu = 3, V = diag(0.1, 2))
  seconds <- system.time(fit <- rivGibbs(list(y = y, x = x, z = z, w = w), prior, mcmc))
} else {
  seconds <- system.time(fit <- rivDP(list(y = y, x = x, z = z, w = w), Mcmc = mcmc))
}
writeLines(format(c(seconds[["elapsed"]], as.vector(fit$betadraw)), digits = 12), arguments[4])
