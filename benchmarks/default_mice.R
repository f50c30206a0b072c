# mice as users run it, and lm on each imputation: Rscript default_mice.R M FILE...
# Each file has the columns y and a, and then confounders. Prints the seconds that each takes.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mice))

analyse <- function(data, m) {
  imputed <- suppressWarnings(mice(data, m = m, printFlag = FALSE, seed = 1, nnet.MaxNWts = 1e5))
  lapply(complete(imputed, "all"), function(one) lm(y ~ a * ., one))
}

invisible(analyse(transform(nhanes2, y = chl, a = 1 * (1:25 > 12), chl = NULL), 1)) # warms R up
for (file in arguments[-1]) {
  data <- read.csv(file, stringsAsFactors = TRUE, na.strings = "")
  cat(system.time(analyse(data, as.integer(arguments[1])))[["elapsed"]], "\n")
}
