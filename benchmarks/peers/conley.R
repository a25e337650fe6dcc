# Times 2SLS with Conley errors by fixest on one thread: with its default flat distances, and with those on the globe.
# Usage: Rscript conley.R FILE CUTOFF
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(fixest))
setFixest_nthreads(1)
data <- read.csv(arguments[1])
run <- function(distance, cutoff) {
  nearby <- vcov_conley(lat = "lat", lon = "lon", cutoff = cutoff, distance = distance)
  seconds <- system.time(fit <- feols(y ~ x0 + x1 + x2 | d ~ z, data, vcov = nearby))[["user.self"]]
  c(seconds, se(fit)[["fit_d"]])
}
cutoff <- as.numeric(arguments[2])
# fixest's globe has a radius of 6,376 km.
cat(sprintf("%.12g", c(run("triangular", cutoff)[1], run("spherical", cutoff * 6376 / 6371))))
