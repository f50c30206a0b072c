# mice's defaults, complete cases and the whole table. Each line of input names a job: a file with
# cells hidden, the whole one, the file to write, the formula, the family, m and a seed.
suppressMessages({
  library(mice)
  library(survival)
})

fitted <- function(data, formula, family) {
  fit <- switch(family,
    gaussian = lm(formula, data),
    gamma = glm(formula, Gamma("log"), data),
    negative_binomial = MASS::glm.nb(formula, data),
    cox = coxph(formula, data),
    conditional_logistic = clogit(formula, data),
    glm(formula, family, data)
  )
  df <- if (inherits(fit, "coxph")) fit$nevent - length(coef(fit)) else df.residual(fit)
  list(q = coef(fit), u = vcov(fit), df = df)
}

# Squares and products are computed after imputing. A time to an event enters as its Nelson-Aalen
# hazard, and the number of a matched set not at all.
completed <- function(data, m, seed) {
  given <- data[setdiff(names(data), c("time", "trio"))]
  if ("time" %in% names(data)) given$hazard <- nelsonaalen(data, time, status)
  binary <- names(Filter(function(x) anyNA(x) && all(x %in% c(0, 1, NA)), given))
  given[binary] <- lapply(given[binary], factor)
  imputed <- mice(given, m = m, printFlag = FALSE, seed = seed)
  lapply(seq_len(m), function(k) {
    one <- complete(imputed, k)
    one[binary] <- lapply(one[binary], function(x) as.integer(x) - 1)
    cbind(one, data[setdiff(names(data), names(one))])
  })
}

# Rubin's rules with Barnard and Rubin's degrees of freedom, and the test D1 of the factor g.
pooled <- function(fits) {
  m <- length(fits)
  q <- sapply(fits, `[[`, "q")
  within <- Reduce(`+`, lapply(fits, `[[`, "u")) / m
  between <- if (m > 1) (1 + 1 / m) * cov(t(q)) else 0 * within
  estimate <- rowMeans(q)
  se <- sqrt(diag(within + between))
  lost <- diag(between) / se^2
  df <- fits[[1]]$df
  if (m > 1) df <- 1 / (lost^2 / (m - 1) + (df + 3) / ((df + 1) * df * (1 - lost)))
  p_value <- NA
  if (all((g <- c("gq", "gr")) %in% names(estimate))) {
    r <- mean(diag(between[g, g] %*% solve(within[g, g])))
    statistic <- mahalanobis(estimate[g], 0, within[g, g]) / (2 * (1 + r))
    t <- 2 * (m - 1)
    denominator <- if (m > 1) 4 + (t - 4) * (1 + (1 - 2 / t) / r)^2 else df
    p_value <- pf(statistic, 2, denominator, lower.tail = FALSE)
  }
  half <- qt(0.975, df) * se
  data.frame(
    term = names(estimate), estimate, se, ci_low = estimate - half, ci_high = estimate + half, p_value
  )
}

for (job in strsplit(readLines("stdin"), "\t")) {
  tables <- lapply(job[1:2], read.csv, stringsAsFactors = TRUE, na.strings = "")
  methods <- list(
    mice = completed(tables[[1]], as.integer(job[6]), as.integer(job[7])),
    complete_cases = list(na.omit(tables[[1]])),
    whole = tables[2]
  )
  found <- lapply(names(methods), function(method) {
    cbind(method, pooled(lapply(methods[[method]], fitted, as.formula(job[4]), job[5])))
  })
  write.csv(do.call(rbind, found), job[3], row.names = FALSE)
}
