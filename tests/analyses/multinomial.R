# The figures in test_more_arms.py: Rscript multinomial.R
i <- 1:600
d <- data.frame(x1 = sin(i), x2 = cos(1.7 * i), w = 1 + i %% 4)
d$a <- cut(d$x1 + 0.5 * d$x2^2 + 2 * sin(7.3 * i), c(-Inf, -0.8, 0.2, 1.4, Inf), labels = 0:3)
for (each in list(rep(1, 600), d$w)) {
  fit <- nnet::multinom(a ~ x1 + x2, d, weights = each, reltol = 1e-16, maxit = 1000, trace = FALSE)
  print(fitted(fit)[1:2, ], digits = 8)
}
