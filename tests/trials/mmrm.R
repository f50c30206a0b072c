# Rscript mmrm.R antidepressant.csv > mmrm.csv
library(mmrm)

data <- read.csv(commandArgs(TRUE)[1], colClasses = c(PATIENT = "factor", VISIT = "factor"))
data$THERAPY <- factor(data$THERAPY, c("PLACEBO", "DRUG"))
data$BASVAL <- data$BASVAL - mean(data$BASVAL[data$VISIT == "4"])
formulas <- list(
  shared = CHANGE ~ 0 + VISIT + VISIT:BASVAL + VISIT:THERAPY + us(VISIT | PATIENT),
  by_arm = CHANGE ~ 0 + VISIT + VISIT:BASVAL + VISIT:THERAPY + VISIT:THERAPY:BASVAL +
    us(VISIT | THERAPY / PATIENT)
)
rows <- lapply(names(formulas), function(name) {
  fit <- mmrm(formulas[[name]], data)
  table <- summary(fit)$coefficients
  visits <- paste0("VISIT", 4:7)
  effects <- paste0(visits, ":THERAPYDRUG")
  covariance <- if (name == "shared") VarCorr(fit) else VarCorr(fit)$PLACEBO
  data.frame(
    covariance = name, visit = 4:7, estimate = table[effects, 1], se = table[effects, 2],
    placebo_mean = table[visits, 1], placebo_variance = diag(covariance),
    version = as.character(packageVersion("mmrm"))
  )
})
write.csv(do.call(rbind, rows), row.names = FALSE, quote = FALSE)
