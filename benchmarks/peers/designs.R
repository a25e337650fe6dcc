# Prints the reference values of tests/estimators/test_design_errors.py, by R's survey or by fixest.
# Usage: python -c "from tests.estimators.sampling_designs import generated; generated().to_csv('designs.csv')"
#        Rscript designs.R designs.csv survey; Rscript designs.R designs.csv fixest
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
show <- function(name, values) cat(name, sprintf("%.9g", values), "\n")

if (arguments[2] == "survey") {
  suppressMessages(library(survey))
  design <- function(rows = data, ...) svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = rows, ...)
  slope <- function(name, design, formula = y ~ x, ...) {
    show(name, SE(svyglm(formula, design, control = list(epsilon = 1e-14), ...))[["x"]])
  }
  slope("strata and units", design())
  slope("units alone", svydesign(~unit, weights = ~w, data = data))
  slope("strata alone", svydesign(~1, strata = ~stratum, weights = ~w, data = data))
  slope("population counts", design(fpc = ~population))
  slope("sampling fractions", design(fpc = ~fraction))
  slope("missing outcomes", design(), gappy ~ x)
  slope("logit", design(), won ~ x, family = quasibinomial())
  for (choice in c("adjust", "average", "certainty")) {
    options(survey.lonely.psu = choice)
    slope(choice, design(subset(data, stratum > 0 | psu == 0)))
  }
} else {
  suppressMessages(library(fixest))
  for (effects in c("", "| unit", "| unit + year")) {
    fit <- feols(as.formula(paste("y ~ x", effects, "| d ~ z")), data, weights = ~w)
    # fixest's globe has a radius of 6,376 km.
    nearby <- vcov_conley(lat = "lat", lon = "lon", cutoff = 300 * 6376 / 6371, distance = "spherical")
    show(paste("conley", effects), se(fit, nearby)[["fit_d"]])
    show(paste("driscoll_kraay", effects), se(fit, DK(3) ~ year)[["fit_d"]])
  }
}
