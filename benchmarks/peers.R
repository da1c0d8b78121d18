# One fit by an R package: Rscript peers.R PEER FOLDER FAMILY RANK_OR_LAM
# FOLDER holds x.csv and y.csv. The last line printed is: seconds, megabytes, objective.
given <- commandArgs(trailingOnly = TRUE)
peer <- given[1]
family <- given[3]
size <- as.numeric(given[4])
if (!suppressPackageStartupMessages(require(peer, character.only = TRUE, quietly = TRUE))) {
  quit(status = 3)
}
x <- as.matrix(read.csv(file.path(given[2], "x.csv")))
y <- as.matrix(read.csv(file.path(given[2], "y.csv")))

half_deviance <- function(mu) {
  ylog <- function(a, b) sum(a[a > 0] * log(a[a > 0] / b[a > 0]))
  switch(family,
    poisson = ylog(y, mu) - sum(y - mu),
    binomial = ylog(y, mu) + ylog(1 - y, 1 - mu),
    multinomial = ylog(y, mu)
  )
}

fit <- switch(peer,
  VGAM = function() {
    kind <- switch(family,
      poisson = poissonff(),
      binomial = binomialff(multiple.responses = TRUE),
      multinomial = multinomial()
    )
    half_deviance(fitted(rrvglm(y ~ x, kind, Rank = size)))
  },
  rrpack = function() {
    found <- mrrr(y, x,
      family = list(get(family)()), familygroup = rep(1, ncol(y)),
      penstr = list(penaltySVD = "rankCon", lambdaSVD = size),
      control = list(epsilon = 1e-9, maxit = 1e5)
    )
    half_deviance(get(family)()$linkinv(cbind(1, x) %*% found$coef))
  },
  npmr = function() {
    found <- npmr(x, y, lambda = size, s = 1e-4)
    slopes <- found$B[, , 1]
    odds <- exp(sweep(x %*% slopes, 2, found$b[, 1], "+"))
    half_deviance(odds / rowSums(odds)) + size * sum(svd(slopes)$d)
  }
)

set.seed(1)
before <- sum(gc(reset = TRUE)[, 2])
seconds <- system.time(objective <- suppressWarnings(fit()))[["elapsed"]]
used <- gc()
cat("\n", seconds, sum(used[, ncol(used)]) - before, format(objective, digits = 12), "\n")
