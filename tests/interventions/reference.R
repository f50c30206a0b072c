# Writes reference.csv from cohort.csv, which is worlds.followed(800) rounded: Rscript reference.R
# lmtp 1.5.3 fits GLMs alone, with no cross-fitting.
library(lmtp)

cohort <- read.csv("cohort.csv")
rows <- list()
for (outcome in c("y", "event")) for (regime in c("never", "always")) {
  for (method in c("tmle", "sdr")) {
    set.seed(1)
    fit <- get(paste0("lmtp_", method))(
      cohort, c("a0", "a1", "a2"), outcome,
      baseline = "z", time_vary = list("x", "l1", "l2"),
      shift = if (regime == "always") static_binary_on else static_binary_off,
      outcome_type = if (outcome == "y") "continuous" else "binomial",
      learners_outcome = "SL.glm", learners_trt = "SL.glm", folds = 1,
      control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2)
    )
    found <- tidy(fit)
    rows[[length(rows) + 1]] <- data.frame(
      outcome, regime, method, estimate = found$estimate, se = found$std.error
    )
  }
}
write.csv(do.call(rbind, rows), "reference.csv", row.names = FALSE, quote = FALSE)
