# The seconds that R takes on one CSV file, once it is warm: Rscript peers.R PEER M FILE
# The file has the columns y and a, or time and dead, and then covariates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mice))
set.seed(1)

linear <- function(data, m) {
  imputed <- suppressWarnings(mice(data, m = m, printFlag = FALSE, nnet.MaxNWts = 1e5))
  lapply(complete(imputed, "all"), function(one) lm(y ~ a * ., one))
}

# With White and Royston's predictors.
cox <- function(data, m) {
  formula <- reformulate(names(data)[-(1:2)], "survival::Surv(time, dead)")
  data$hazard <- nelsonaalen(data, time, dead)
  predictors <- make.predictorMatrix(data)
  predictors[, "time"] <- 0
  imputed <- mice(data, m = m, predictorMatrix = predictors, printFlag = FALSE)
  lapply(complete(imputed, "all"), function(one) survival::coxph(formula, one))
}

# Von Hippel and Bartlett's bootstrap of scenario (a): m resamples with 2 imputations each. One
# iteration is exact, as only x2 is incomplete.
bootstrap <- function(data, m) {
  replicate(m, {
    imputed <- mice(data[sample(nrow(data), replace = TRUE), ], m = 2, maxit = 1, method = "norm",
                    formulas = list(x2 = x2 ~ a * (x1 + y)), printFlag = FALSE)
    sapply(complete(imputed, "all"), function(one) {
      one[c("c1", "c2")] <- scale(one[c("x1", "x2")], scale = FALSE)
      summary(lm(y ~ a * (c1 + c2), one))$coefficients["a", 1]
    })
  })
}

invisible(linear(transform(nhanes2, y = chl, a = 1 * (1:25 > 12), chl = NULL), 1))
data <- read.csv(arguments[3], stringsAsFactors = TRUE, na.strings = "")
cat(system.time(get(arguments[1])(data, as.integer(arguments[2])))[["elapsed"]], "\n")
