# The reference values of tests/families/test_survival.py, from the package survival.
library(survival)
i <- 1:300
x <- sin(i); time <- exp(1 + 0.5 * x + sin(2.3 * i) + 0.6 * cos(5.1 * i))
end <- pmin(c(2, 5, 7)[i %% 3 + 1], 5)
lower <- ifelse(time > end, end, ifelse(time <= 2, NA, 2))
upper <- ifelse(time > end, NA, ifelse(time <= 2, 2, 5))
fit <- survreg(Surv(lower, upper, type = "interval2") ~ x, dist = "lognormal")
print(c(llf = fit$loglik[2], slope = coef(fit)[["x"]]), digits = 10)
