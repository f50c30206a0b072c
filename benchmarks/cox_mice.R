# Default mice with White and Royston's predictors, and coxph: Rscript cox_mice.R M FILE
# The file has the columns time and dead, and then covariates. Prints the seconds taken.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mice))
library(survival)

analyse <- function(data, m) {
  formula <- reformulate(names(data)[-(1:2)], "Surv(time, dead)")
  data$hazard <- nelsonaalen(data, time, dead)
  predictors <- make.predictorMatrix(data)
  predictors[, "time"] <- 0
  imputed <- mice(data, m = m, predictorMatrix = predictors, printFlag = FALSE, seed = 1)
  summary(pool(lapply(complete(imputed, "all"), function(one) coxph(formula, one))))
}

data <- read.csv(arguments[2], stringsAsFactors = TRUE, na.strings = "")
invisible(analyse(data[1:300, ], 2)) # warms R up
cat(system.time(analyse(data, as.integer(arguments[1])))[["elapsed"]], "\n")
