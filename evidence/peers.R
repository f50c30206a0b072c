# mice with Rubin's rules. Each line of input is a job, and is answered by a line when it is done:
# the file to read, the file to write, the formula, the family, the method, m and a seed.
suppressMessages({
  library(mice)
  library(survival)
})

# The effect of `a` on `y` by a linear regression in each arm, with its sandwich variance.
effect <- function(data) {
  design <- model.matrix(~., data[setdiff(names(data), c("y", "a"))])
  arm <- function(inside) {
    x <- design[, with(qr(design[inside, ]), pivot[seq_len(rank)])]
    inverse <- with(list(q = qr(x[inside, ])), backsolve(qr.R(q), t(qr.Q(q))))
    fitted <- drop(x %*% inverse %*% data$y[inside])
    fitted + replace(numeric(nrow(x)), inside, colSums(x) %*% inverse) * (data$y - fitted)
  }
  gap <- arm(data$a == 1) - arm(data$a == 0)
  list(q = c(ATE = mean(gap)), u = matrix(var(gap) / nrow(data)), df = nrow(data) - 2 * ncol(design))
}

fitted <- function(data, formula, family) {
  if (family == "effect") return(effect(data))
  formula <- as.formula(formula)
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
completed <- function(data, method, m, seed) {
  given <- data[setdiff(names(data), c("time", "trio"))]
  if ("time" %in% names(data)) given$hazard <- nelsonaalen(data, time, status)
  binary <- names(Filter(function(x) anyNA(x) && all(x %in% c(0, 1, NA)), given))
  given[binary] <- lapply(given[binary], factor)
  imputed <- if (method == "trees") {
    # mice never reads rpart's cross-validation, so leaving it out gives the same trees sooner.
    mice(given, m = m, method = "cart", xval = 0, printFlag = FALSE, seed = seed)
  } else {
    mice(given, m = m, printFlag = FALSE, seed = seed)
  }
  lapply(seq_len(m), function(k) {
    one <- complete(imputed, k)
    one[binary] <- lapply(one[binary], function(x) as.integer(x) - 1)
    cbind(one, data[setdiff(names(data), names(one))])
  })
}

# Rubin's rules with Barnard and Rubin's degrees of freedom, and the test D1 of the factor g.
pooled <- function(fits) {
  m <- length(fits)
  q <- do.call(cbind, lapply(fits, `[[`, "q"))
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

answer <- function(job) {
  data <- read.csv(job[1], stringsAsFactors = TRUE, na.strings = "")
  tables <- if (job[5] %in% c("mice", "trees")) {
    completed(data, job[5], as.integer(job[6]), as.integer(job[7]))
  } else {
    list(na.omit(data))
  }
  pooled(lapply(tables, fitted, job[3], job[4]))
}

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  job <- strsplit(line, "\t")[[1]]
  found <- tryCatch(
    suppressWarnings(answer(job)),
    error = function(error) data.frame(failure = conditionMessage(error))
  )
  write.csv(found, job[2], row.names = FALSE)
  cat("done\n")
  flush(stdout())
}
