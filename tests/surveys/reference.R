# What R's survey package gives, for test_against_r.py. From the project's root, with miate installed:
#   Rscript tests/surveys/reference.R ../shared/data
# The api samples are under the GPL, so they are written beside the other reference data.
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
folder <- commandArgs(TRUE)[1]

data(api)
samples <- list(srs = apisrs, strat = apistrat, clus1 = apiclus1, clus2 = apiclus2)
used <- c("stype", "dnum", "pw", "api00", "ell", "meals", "awards", "api.stu")
api <- do.call(rbind, Map(function(d, name) cbind(sample = name, d[used]), samples, names(samples)))
names(api)[names(api) == "api.stu"] <- "tested"
write.csv(api, file.path(folder, "api.csv"), row.names = FALSE)

found <- list()
keep <- function(case, what, estimate, se, deff = NA) {
  found[[length(found) + 1]] <<- data.frame(
    case, what, estimate = as.numeric(estimate), se = as.numeric(se), deff = as.numeric(deff)
  )
}
mean_of <- function(case, what, formula, design) {
  fit <- svymean(formula, design, deff = "replace")
  keep(case, what, coef(fit), SE(fit), deff(fit))
}
glm_of <- function(case, what, formula, design, family) {
  # svyglm's sandwich uses the weights of the step before the last, so it must be run well in.
  fit <- svyglm(formula, design, family = family, control = list(epsilon = 1e-14, maxit = 100))
  keep(case, what, coef(fit), SE(fit))
}
by_of <- function(case, formula, by, design) {
  fit <- svyby(formula, by, design, svymean, covmat = TRUE)
  gaps <- lapply(2:nrow(fit), function(k) replace(numeric(nrow(fit)), c(1, k), c(-1, 1)))
  gaps <- svycontrast(fit, setNames(gaps, seq_along(gaps)))
  keep(case, "by", c(coef(fit), coef(gaps)), c(SE(fit), SE(gaps)))
}

schools <- function(case, design) {
  mean_of(case, "mean", ~api00, design)
  mean_of(case, "proportion", ~as.numeric(awards == "Yes"), design)
  glm_of(case, "gaussian", api00 ~ ell + meals, design, gaussian())
  glm_of(case, "binomial", I(awards == "Yes") ~ ell + meals, design, quasibinomial())
  glm_of(case, "poisson", tested ~ ell + meals, design, quasipoisson())
  by_of(case, ~api00, ~awards, design)
}
sampled <- function(name, ...) svydesign(weights = ~pw, data = api[api$sample == name, ], ...)
schools("srs", sampled("srs", ids = ~1))
schools("strat", sampled("strat", ids = ~1, strata = ~stype))
schools("clus1", sampled("clus1", ids = ~dnum))
schools("clus2", sampled("clus2", ids = ~dnum))
schools("strat_domain", subset(sampled("strat", ids = ~1, strata = ~stype), meals > 40))
schools("clus2_domain", subset(sampled("clus2", ids = ~dnum), meals > 20))

export <- "import sys, miate; miate.datasets.nhanes(sys.argv[1], design=True).to_csv(sys.stdout)"
arguments <- c("-c", shQuote(export), shQuote(file.path(folder, "nhanes")))
people <- read.csv(text = system2("python", arguments, stdout = TRUE))
adults <- function(case, design) {
  mean_of(case, "mean", ~health, design)
  mean_of(case, "proportion", ~high_school, design)
  glm_of(case, "gaussian", health ~ high_school + age, design, gaussian())
  glm_of(case, "binomial", high_school ~ age + health, design, quasibinomial())
  glm_of(case, "poisson", health ~ high_school + age, design, quasipoisson())
  by_of(case, ~health, ~gender, design)
}
examined <- function(rows) {
  svydesign(~psu, strata = ~stratum, weights = ~exam_weight, nest = TRUE, data = rows)
}
adults("nhanes", examined(people))
# Several clusters have nobody in this domain.
adults("nhanes_domain", subset(examined(people), race == "mexican_american" & age >= 60))
adults("nhanes_lonely", examined(subset(people, !(stratum %in% 119:120 & psu == 2))))

write.csv(do.call(rbind, found), "tests/surveys/reference.csv", row.names = FALSE, na = "")
