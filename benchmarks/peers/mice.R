# The reference values of tests/api/test_pool.py, from the packages mice and mitml.
i <- 1:120
x <- 2 * sin(i); z <- 2 * cos(2.3 * i); u <- sin(3.7 * i)
y <- 0.5 * (z + u) + 0.4 * x + u + 2 * cos(5.1 * i)
fits <- lapply(1:5, function(k) {
  lm(y ~ x + z, data.frame(y, z, x = ifelse(i %% 10 < 3, x + 1.5 * sin(k * i * 1.9 + k), x)))
})
pooled <- mice::pool(mice::as.mira(fits))
row <- cbind(summary(pooled), fmi = pooled$pooled$fmi)[2, c("estimate", "std.error", "df", "fmi", "p.value")]
print(row, digits = 9)
print(mitml::testConstraints(fits, constraints = c("x", "z"), method = "D1")$test, digits = 9)
