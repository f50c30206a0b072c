# What R gives, for test_regressions_against_r.py. From the project's root:
#   Rscript tests/working_models/reference.R
# No standard error has a small-sample factor.
suppressMessages({library(MASS); library(nnet); library(sandwich); library(survey)})
options(contrasts = c("contr.treatment", "contr.treatment"))
found <- list()
keep <- function(case, what, value) {
  found[[length(found) + 1]] <<- data.frame(case, what, value = signif(unname(c(value)), 11))
}
keep_fit <- function(case, estimate, variance) {
  keep(case, "estimate", estimate)
  keep(case, "se", sqrt(diag(variance)))
}
slopes <- function(f, at, step) sapply(seq_along(at), function(k) {
  move <- step * (seq_along(at) == k)
  (f(at + move) - f(at - move)) / (2 * step[k])
})
# sandwich() takes a glm's expected information, which is right only if the model is or the link is
# canonical, and holds theta fixed. This takes the observed one, from each unit's log-likelihood.
observed <- function(by_unit, at, se) {
  scores <- function(b) slopes(by_unit, b, 1e-3 * se)
  bread <- solve(slopes(function(b) colSums(scores(b)), at, 1e-3 * se))
  bread %*% crossprod(scores(at)) %*% t(bread)
}
se_of <- function(fit) sqrt(diag(vcov(fit)))
tight <- glm.control(1e-14, 500)

births <- transform(birthwt, race = factor(race), w = 1 + ftv, one = 1, shift = ptl / 10)
glm_case <- function(case, formula, family, data, start = NULL) {
  fit <- glm(formula, family, data, start = start, control = tight)
  x <- model.matrix(fit)
  shift <- if (is.null(fit$offset)) 0 else fit$offset
  by_row <- function(b) -family$dev.resids(fit$y, family$linkinv(drop(x %*% b) + shift), 1) / 2
  canonical <- family$link == get(family$family)()$link
  variance <- if (canonical) sandwich(fit) else observed(by_row, coef(fit), se_of(fit))
  keep_fit(case, coef(fit), variance)
  keep(case, "means", fitted(fit)[1:5])
  keep(case, "dispersion", sum(residuals(fit, "pearson")^2) / fit$df.residual)
  if (canonical) keep(case, "leverage", hatvalues(fit)[1:5])
}
weight <- bwt ~ age + lwt + race + smoke
glm_case("gaussian", weight, gaussian(), births)
glm_case("gaussian log", weight, gaussian("log"), births)
for (link in c("log", "inverse", "identity")) glm_case(paste("gamma", link), weight, Gamma(link), births)
low <- low ~ age + lwt + race + smoke + offset(shift)
for (link in c("logit", "probit")) glm_case(paste("binomial", link), low, binomial(link), births)
glm_case("binomial log", low ~ age + race + smoke, binomial("log"), births, c(-1, 0, 0, 0, 0))
glm_case("binomial identity", low ~ race + smoke + ui, binomial("identity"), births, c(.3, 0, 0, 0, 0))
glm_case("poisson", Claims ~ District + Age + offset(log(Holders)), poisson(), Insurance)
glm_case("poisson identity", breaks ~ wool + tension, poisson("identity"), warpbreaks)

design <- svydesign(~1, weights = ~w, data = births)
for (case in list(list("gaussian", weight, gaussian()), list("binomial", low, quasibinomial()))) {
  fit <- svyglm(case[[2]], design, family = case[[3]], control = tight)
  keep_fit(paste("survey", case[[1]]), coef(fit), vcov(fit) * (1 - 1 / nrow(births)))
}

nb_case <- function(case, formula, data) {
  fit <- glm.nb(formula, data, weights = w, control = glm.control(1e-12, 500))
  x <- model.matrix(fit)
  shift <- if (is.null(fit$offset)) 0 else fit$offset
  last <- ncol(x) + 1
  by_row <- function(b) data$w * dnbinom(fit$y, 1 / b[last], mu = exp(drop(x %*% b[-last]) + shift), log = TRUE)
  at <- c(coef(fit), 1 / fit$theta)
  keep_fit(case, at, observed(by_row, at, c(se_of(fit), fit$SE.theta / fit$theta^2)))
}
nb_case("negative binomial", Days ~ Eth + Sex + Age + Lrn, transform(quine, w = 1))
nb_case("negative binomial weighted", Claims ~ District + offset(log(Holders)),
        transform(Insurance, w = as.numeric(Group)))

births$visits <- factor(pmin(births$ftv, 3))
births$mass <- births$lwt / 100
homes <- transform(housing, w = Freq)
ordinal_case <- function(case, formula, data) {
  fit <- polr(formula, data, weights = w, Hess = TRUE, control = list(reltol = 1e-15, maxit = 1000))
  frame <- model.frame(formula, data)
  x <- model.matrix(formula, frame)[, -1]
  shift <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  y <- as.integer(frame[[1]])
  cuts <- seq_along(fit$zeta)
  by_row <- function(b) {
    eta <- drop(x %*% b[-cuts]) + shift
    data$w * log(plogis(c(b[cuts], Inf)[y] - eta) - plogis(c(-Inf, b[cuts])[y] - eta))
  }
  at <- c(fit$zeta, coef(fit))
  keep_fit(case, at, observed(by_row, at, se_of(fit)[names(at)]))
  keep(case, "means", t(fitted(fit)[1:5, ]))
}
ordinal_case("ordinal", visits ~ age + mass + smoke + offset(shift), transform(births, w = 1))
ordinal_case("ordinal weighted", Sat ~ Infl + Type + Cont, homes)

multinomial_case <- function(case, formula, data) {
  fit <- multinom(formula, data, weights = w, reltol = 1e-15, maxit = 1000, trace = FALSE, Hess = TRUE)
  x <- model.matrix(formula, data)
  scores <- do.call(cbind, lapply(2:length(fit$lev), function(k) data$w * residuals(fit)[, k] * x))
  keep_fit(case, t(coef(fit)), vcov(fit) %*% crossprod(scores) %*% vcov(fit))
  keep(case, "means", t(fitted(fit)[1:5, ]))
}
multinomial_case("multinomial", race ~ age + mass + smoke, transform(births, w = 1))
multinomial_case("multinomial weighted", Sat ~ Infl + Type + Cont, homes)

cox_case <- function(case, formula, data) {
  fit <- coxph(formula, data, weights = w, robust = TRUE, eps = 1e-11, model = TRUE)
  keep_fit(case, coef(fit), vcov(fit))
  keep(case, "means", (fit$y[, 2] - residuals(fit))[1:5])
  if (all(data$w == 1)) keep(case, "zph", cox.zph(fit)$table[, "chisq"])
}
veterans <- transform(veteran, w = 1, celltype = factor(as.character(celltype)), month = time %/% 30)
cox_case("cox", Surv(time, status) ~ karno + age + celltype, veterans)
cox_case("cox strata", Surv(month, status) ~ karno + age + strata(celltype) + offset(trt / 2), veterans)
cox_case("cox pairs", Surv(futime, status) ~ trt + risk + strata(id), transform(retinopathy, w = 1))
veterans$w <- 1 + veterans$diagtime / 10
cox_case("cox weighted", Surv(month, status) ~ karno + age + strata(celltype), veterans)
fit <- svycoxph(Surv(month, status) ~ karno + age, svydesign(~1, weights = ~w, data = veterans))
keep_fit("survey cox", coef(fit), vcov(fit) * (1 - 1 / nrow(veterans)))

# clogit's exact method has no robust variance, so each set's score comes from its own likelihood.
matched_case <- function(case, data) {
  fit <- clogit(case ~ spontaneous + induced + offset(shift) + strata(set), data, eps = 1e-11)
  by_set <- function(b) sapply(split(data, data$set), function(set) {
    eta <- b[1] * set$spontaneous + b[2] * set$induced + set$shift
    totals <- Reduce(function(p, odds) c(p, 0) + c(0, p * odds), exp(eta), 1)
    sum(eta * set$case) - log(totals[sum(set$case) + 1])
  })
  scores <- slopes(by_set, coef(fit), 1e-3 * se_of(fit))
  keep_fit(case, coef(fit), vcov(fit) %*% crossprod(scores) %*% vcov(fit))
}
matched_case("conditional 1:m", transform(infert, set = stratum, shift = 0))
matched_case("conditional n:m", transform(infert, set = age, shift = parity / 5))

write.csv(do.call(rbind, found), "tests/working_models/reference.csv", row.names = FALSE, quote = FALSE)
