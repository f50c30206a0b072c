# Rscript jomo.R TABLE OUT: the estimates on each of 600 tables from a two-level bivariate normal.
paths <- commandArgs(trailingOnly = TRUE)
star <- read.csv(paths[1])
set.seed(1)
long <- jomo::jomo1rancon(
  star[c("before", "reading")], cbind(one = 1, star[c("small", "girl")]),
  clus = data.frame(school = factor(star$school)),
  nburn = 500, nbetween = 4, nimp = 600, output = 0
)
tables <- split(long, long$Imputation)[-1]
found <- sapply(tables, function(d) c(mean(d$reading), coef(lm(reading ~ small + girl + before, d))))
write.csv(t(found), paths[2], row.names = FALSE)
