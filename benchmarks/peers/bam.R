# Prints the processor's seconds for a linear outcome and a probit by mgcv::bam, in its fastest mode.
# Arguments: a file of doubles by column, the columns' names, and the two formulas.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
columns <- strsplit(arguments[2], ",")[[1]]
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
data <- as.data.frame(matrix(values, ncol = length(columns), dimnames = list(NULL, columns)))
formulas <- gsub("s\\((\\w+)\\)", "s(\\1, bs = 'ps', k = 20)", arguments[3:4])
discrete <- grepl("s(", formulas[1], fixed = TRUE)
both <- function(rows) {
  bam(as.formula(formulas[1]), data = rows, discrete = discrete)
  bam(as.formula(formulas[2]), binomial("probit"), rows, discrete = discrete)
}
invisible(both(data[1:5000, ]))
cat(sum(system.time(both(data))[1:2]))
