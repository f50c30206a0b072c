# Regression, AIPW and overlap weighting in plain R. For each CSV file named, it prints the three
# estimates and then their standard errors.
# A table with missing values goes through mice's defaults (20 imputations) and Rubin's rule.
suppressMessages(library(mice))

effects <- function(data) {
  x <- model.matrix(~ ., data[setdiff(names(data), c("y", "a"))])
  y <- data$y
  score <- suppressWarnings(glm.fit(x, data$a, family = binomial()))$fitted.values
  arm <- function(level) {
    inside <- data$a == level
    chance <- if (level == 1) score else 1 - score
    kept <- with(qr(x[inside, ]), pivot[seq_len(rank)])
    x <- x[, kept]
    inverse <- with(list(q = qr(x[inside, ])), backsolve(qr.R(q), t(qr.Q(q))))
    fitted <- drop(x %*% inverse %*% y[inside])
    leverage <- replace(numeric(length(y)), inside, colSums(x) %*% inverse)
    tilt <- score * (1 - score) / mean(score * (1 - score))
    overlap <- inside * (1 - chance) / mean(inside * (1 - chance))
    list(
      regression = fitted + leverage * (y - fitted),
      aipw = fitted + inside * (y - fitted) / chance,
      overlap_mean = mean(overlap * y),
      overlap = overlap * (y - fitted) + tilt * (fitted - mean(tilt * fitted))
    )
  }
  gap <- Map(`-`, arm(1), arm(0))
  rbind(
    estimate = c(mean(gap$regression), mean(gap$aipw), gap$overlap_mean),
    variance = c(var(gap$regression), var(gap$aipw), var(gap$overlap)) / length(y)
  )
}

for (file in commandArgs(trailingOnly = TRUE)) {
  data <- read.csv(file, stringsAsFactors = TRUE, na.strings = "")
  if (anyNA(data)) {
    imputed <- suppressWarnings(mice(data, m = 20, printFlag = FALSE, seed = 1))
    found <- sapply(complete(imputed, "all"), effects, simplify = "array")
    pooled <- apply(found, 2, function(one) unlist(pool.scalar(one[1, ], one[2, ])[c("qbar", "t")]))
  } else {
    pooled <- effects(data)
  }
  cat(pooled[1, ], sqrt(pooled[2, ]), "\n")
}
