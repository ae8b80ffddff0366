# Writes trials.csv and fits.json: one residual variance for each subject, by nlme's varIdent.
# Run in this folder with Rscript make.R.
library(nlme)
set.seed(3)
d <- expand.grid(showing = 1:3, item = factor(1:8), subject = factor(sprintf("s%d", 1:9)))
d$cond <- factor(ifelse((d$showing + as.integer(d$item)) %% 2 == 0, "a", "b"))
d$x <- round(rnorm(nrow(d)), 3)
d$w <- round(runif(nrow(d), 0.5, 2), 3)
s <- as.integer(d$subject)
d$y <- round(2 + (0.8 + rnorm(9, sd = 0.9)[s]) * (d$cond == "b") + 0.3 * d$x + rnorm(9)[s] +
  rnorm(8, sd = 0.7)[d$item] + exp(rnorm(9, sd = 0.5))[s] * rnorm(nrow(d)), 4)
d <- d[runif(nrow(d)) < 0.85, ]
write.csv(d, "trials.csv", row.names = FALSE, quote = FALSE)

d$all <- 1
by_subject <- varIdent(form = ~ 1 | subject)
control <- lmeControl(maxIter = 500, msMaxIter = 500, msMaxEval = 2000, niterEM = 100)
fit <- function(random, method = "REML", weights = by_subject, fixed = y ~ cond + x) {
  m <- lme(fixed, d, random, weights = weights, method = method, control = control)
  sd <- attr(m$residuals, "std")
  list(
    beta = unname(fixef(m)), se = unname(sqrt(diag(vcov(m)))), loglik = as.numeric(logLik(m)),
    aic = AIC(m), sd = unname(sd)
  )
}
crossed <- list(all = pdBlocked(list(pdIdent(~ subject - 1), pdIdent(~ item - 1))))
fits <- list(
  intercept = fit(~ 1 | subject),
  ml = fit(~ 1 | subject, "ML"),
  slope = fit(~ cond | subject),
  crossed = fit(crossed),
  weighted = fit(~ 1 | subject, weights = varComb(by_subject, varFixed(~ I(1 / w)))),
  ml_equal = fit(~ 1 | subject, "ML", NULL)["loglik"],
  ml_without_x = fit(~ 1 | subject, "ML", fixed = y ~ cond)["loglik"]
)
for (name in c("intercept", "ml", "slope", "crossed", "weighted")) {
  fits[[name]]$sd <- signif(fits[[name]]$sd[!duplicated(d$subject)], 7)
}
writeLines(jsonlite::toJSON(fits, digits = 8, auto_unbox = TRUE), "fits.json")
