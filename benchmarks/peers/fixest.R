# Times clustered 2SLS by fixest on one thread.
# Usage: Rscript fixest.R FOLDER ROWS FORMULA CLUSTER REPEATS; the folder holds one file of doubles for each column.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(fixest))
setFixest_nthreads(1)
setFixest_notes(FALSE)
rows <- as.integer(arguments[2])
columns <- list.files(arguments[1])
data <- as.data.frame(sapply(columns, function(name) readBin(file.path(arguments[1], name), "double", rows), simplify = FALSE))
for (name in c("worker", "firm", "year")) data[[name]] <- as.integer(data[[name]])
best <- Inf
for (attempt in seq_len(as.integer(arguments[5]))) {
  seconds <- system.time(fit <- feols(as.formula(arguments[3]), data, cluster = arguments[4]))[["elapsed"]]
  best <- min(best, seconds)
  if (seconds > 10) break
}
cat(sprintf("%.12g", c(best, coef(fit)[["fit_d"]], se(fit)[["fit_d"]])))
