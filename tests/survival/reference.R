# What R gives, for test_survival_against_r.py. From the project's root:
#   Rscript tests/survival/reference.R
suppressMessages({library(survival); library(survey); library(riskRegression); library(prodlim)})
set.seed(1)
n <- 400
d <- data.frame(x1 = round(rnorm(n), 3), x2 = rbinom(n, 1, 0.4))
d$a <- rbinom(n, 1, plogis(-0.2 + 0.6 * d$x1 - 0.5 * d$x2))
ends <- with(d, cbind(
  rexp(n, 0.08 * exp(0.5 * x1 - 0.4 * x2)),
  rweibull(n, 1 + 0.5 * a, 6 * exp(-0.5 * x1 - 0.4 * x2 + 0.3 * a)),
  rexp(n, 0.06 * exp(-0.4 * x1 + 0.5 * x2))
))
d$time <- round(apply(ends, 1, min), 6)
d$cause <- apply(ends, 1, which.min) - 1
d$ended <- 1 * (d$cause > 0)
d$year <- floor(d$time)  # heavy ties, and events at time zero
d$w <- sample(1:4, n, TRUE)
d$psu <- sample(1:40, n, TRUE)
d$stratum <- d$psu %% 4
write.csv(d, "tests/survival/cohort.csv", row.names = FALSE)

at <- c(2, 5)
found <- list()
keep <- function(case, estimate, se) {
  found[[length(found) + 1]] <<- data.frame(case, estimate = c(estimate), se = c(se))
}
d$one <- 1
d$id <- seq_len(n)
d$ipw <- 1 / dbinom(d$a, 1, fitted(glm(a ~ x1 + x2, binomial, d)))

# Each arm's curve: control at both times, and then treated.
for (time in c("time", "year")) for (weight in c("one", "w", "ipw")) {
  case <- function(name) paste(name, time, weight)
  d$t <- d[[time]]
  d$k <- d[[weight]]
  fit <- survfit(Surv(t, ended) ~ a, d, weights = k, id = id, robust = TRUE)
  s <- summary(fit, times = at)
  keep(case("km"), 1 - s$surv, s$std.err)
  # summary()'s error for the mean reads weights as counts, so it comes from the residuals here.
  means <- sapply(at, function(end) summary(fit, rmean = end)$table[, "rmean"])
  squares <- rowsum((d$k * residuals(fit, times = at, type = "rmst"))^2, d$a)
  keep(case("rmst"), t(means), t(sqrt(squares)))
  # survfit's start must come before the events at time zero.
  s <- summary(survfit(Surv(t + 1, factor(cause)) ~ a, d, weights = k, id = id), times = at + 1)
  keep(case("aj"), s$pstate[, 2], s$std.err[, 2])

  # With no confounders, miate's weights are these over each arm's share.
  if (weight != "ipw") d$k <- d$k / ave(d$k, d$a, FUN = sum) * sum(d$k)
  fit <- coxph(Surv(t, cause == 1) ~ a, d, weights = k, robust = TRUE)
  keep(case("cox"), coef(fit), sqrt(vcov(fit)))
}

# coxph holds the weights fixed. Its dfbeta, less the part that the propensity model explains:
propensity <- glm(a ~ x1 + x2, binomial, d)
scores <- model.matrix(propensity) * (d$a - fitted(propensity))
fit <- coxph(Surv(time, cause == 1) ~ a, d, weights = ipw, robust = TRUE)
dfbeta <- residuals(fit, "dfbeta")
stacked <- dfbeta - scores %*% vcov(propensity) %*% crossprod(scores, dfbeta)
keep("cox stacked", coef(fit), sqrt(sum(stacked^2)))

d$k <- d$w / ave(d$w, d$a, FUN = sum)
fit <- svycoxph(Surv(time, cause == 1) ~ a, svydesign(~psu, strata = ~stratum, weights = ~k, data = d))
keep("cox survey", coef(fit), SE(fit))

# For each estimator: the difference at both times, and then each arm's risk.
d$a <- factor(d$a)
effects <- function(case, event, censor) {
  estimator <- c("GFORMULA", "IPTW", "AIPTW")
  fit <- ate(event, treatment = glm(a ~ x1 + x2, binomial, d), censor = censor, data = d,
             times = at, cause = 1, estimator = estimator, verbose = FALSE)
  for (name in estimator) {
    rows <- rbind(as.data.frame(fit$diffRisk)[c("estimator", "estimate", "se")],
                  as.data.frame(fit$meanRisk)[c("estimator", "estimate", "se")])
    rows <- rows[rows$estimator == name, ]
    keep(paste(case, name), rows$estimate, rows$se)
  }
}
censor <- coxph(Surv(time, ended == 0) ~ a + x1 + x2, d, x = TRUE)
effects("pooled ended", coxph(Surv(time, ended) ~ a + x1 + x2, d, x = TRUE), censor)
effects("pooled cause", CSC(Hist(time, cause) ~ a + x1 + x2, d), censor)
censor <- coxph(Surv(time, ended == 0) ~ strata(a) + x1 + x2 + a:x1 + a:x2, d, x = TRUE)
by_arm <- ~ strata(a) + x1 + x2 + a:x1 + a:x2
effects("by_arm ended", coxph(update(by_arm, Surv(time, ended) ~ .), d, x = TRUE), censor)
effects("by_arm cause", CSC(update(by_arm, Hist(time, cause) ~ .), d), censor)

# With competing causes ate() multiplies 1 - hazard, where survfit and miate use exp(-hazard).
risks <- sapply(0:1, function(arm) {
  fit <- coxph(Surv(time, factor(cause)) ~ x1 + x2, d[d$a == arm, ], id = id)
  rowMeans(summary(survfit(fit, newdata = d[c("x1", "x2")]), times = at)$pstate[, , 2])
})
keep("standardised", risks, NA)

write.csv(format(do.call(rbind, found), digits = 10, trim = TRUE, justify = "none"),
          "tests/survival/reference.csv", row.names = FALSE, quote = FALSE)
