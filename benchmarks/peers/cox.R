# The values of R's survival that tests/estimators/test_cox.py holds. Its rows need no random numbers.
library(survival)
options(digits = 10)

i <- 1:400
uniform <- function(prime) (i * sqrt(prime)) %% 1
rows <- data.frame(x = qnorm(uniform(2)), b = 1 * (uniform(3) < 0.4), g = i %% 3, w = 0.5 + uniform(5), c = i %/% 10)
rows$time <- ceiling(-20 * log(uniform(7)) / exp(0.5 * rows$x - 0.4 * rows$b + 0.3 * rows$g))
rows$event <- 1 * (uniform(11) < 0.7)
rows$entry <- floor(rows$time * uniform(13)) * (uniform(17) < 0.5)

plain <- coxph(Surv(entry, time, event) ~ x + b, rows)
print(c(coef(plain), sqrt(diag(vcov(plain)))))
curve <- summary(survfit(plain, data.frame(x = 0.5, b = 1)), times = 10)
print(c(1 - curve$surv, curve$std.err))

stratified <- coxph(Surv(entry, time, event) ~ x + b + strata(g), rows, weights = w, cluster = c)
print(c(coef(stratified), sqrt(diag(vcov(stratified)))))
print(1 - summary(survfit(stratified, data.frame(x = 0.5, b = 1)), times = 10)$surv)
