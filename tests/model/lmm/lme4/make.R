# Writes trials.csv and fits.json, the oracle of test_against_lme4.py.
# From this folder: MNE_LME_TEST_DATA=<folder of public data> Rscript make.R
suppressMessages({library(lmerTest); library(jsonlite)})
set.seed(20)

d <- expand.grid(rep = 1:3, item = 1:12, subject = 1:18)
d <- d[runif(nrow(d)) < runif(18, 0.3, 1)[d$subject], ]
n <- nrow(d)
d$lab <- (d$subject - 1) %/% 3 + 1
d$member <- (d$subject - 1) %% 3 + 1
d$group <- c("old", "young")[d$subject %% 2 + 1]
d$cond <- sample(c("a", "b", "c"), n, TRUE, c(0.5, 0.3, 0.2))
d$kind <- c("noun", "verb")[d$item %% 2 + 1]
d$x <- round(rnorm(n, 1), 3)
d$w <- round(runif(n, 0.3, 3), 2)
by <- function(f, sd) rnorm(max(f), 0, sd)[f]
plain <- 2 + 0.5 * d$x + (d$cond == "b") + by(d$subject, 1.2) + by(d$item, 0.7) + rnorm(n)
d$y <- round(plain + by(d$subject, 0.6) * d$x + by(d$item, 0.4) * d$x + by(d$lab, 1) +
  by(d$subject, 0.8) * (d$cond == "b") + by(d$subject, 0.8) * (d$cond == "c") +
  by(d$subject * 12 + d$item, 0.5), 4)
d$plain <- round(plain, 4)
noise <- rnorm(n)
d$noise <- round(noise - 0.9 * ave(noise, d$item) - 0.9 * ave(noise, d$subject), 4)
d$tied <- round(by(d$subject, 1) * (1 + d$x) + d$noise, 4)
d$steep <- round(by(d$subject, 300) + by(d$item, 0.5) + rnorm(n), 4)
write.csv(d, "trials.csv", row.names = FALSE)
d$volts <- d$y * 1e-6
d$offset <- d$y * 1e-6 + 0.05
n400 <- read.csv(file.path(Sys.getenv("MNE_LME_TEST_DATA"), "nieuwland2018", "n400.csv"))

models <- list(
  one_factor = "y ~ x + (1|subject)",
  crossed = "y ~ x + cond + (1|subject) + (1|item)",
  crossed_ml = list("y ~ x + cond + (1|subject) + (1|item)", reml = FALSE),
  volts = "volts ~ x + cond + (x|subject) + (1|item)",
  volts_on_offset = "offset ~ x + (1|subject) + (1|item)",
  between = "y ~ group * kind + (1|subject) + (1|item)",
  nested = "y ~ x + (1|lab/member)",
  three_factors = "y ~ x + (1|lab) + (1|subject) + (1|item)",
  cells = "y ~ x + (1|subject) + (1|item) + (1|subject:item)",
  slope = "y ~ x + (1 + x|subject) + (1|item)",
  slope_ml = list("y ~ x + (1 + x|subject) + (1 + x|item)", reml = FALSE),
  slopes_on_both = "y ~ x * group + (x|subject) + (x|item)",
  uncorrelated = "y ~ x + (x||subject) + (x||item)",
  slope_only = "y ~ x + (0 + x|subject) + (1|item)",
  factor_slopes = "y ~ cond * x + (cond + x|subject) + (1|item)",
  cell_means = "y ~ 0 + cond + (0 + cond|subject)",
  weighted = list("y ~ x + cond + (x|subject) + (1|item)", weights = "w"),
  weighted_ml = list("y ~ x + (1|subject) + (1|item)", weights = "w", reml = FALSE),
  sum_coded = "y ~ C(cond, contr.sum) * group + (1|subject) + (1|item)",
  polynomial = "y ~ poly(x, 2) + (1|subject) + (1|item)",
  zero_variances = "noise ~ x + kind + (1|subject) + (1|item)",
  zero_item = "tied ~ x + kind + (x|subject) + (1|item)",
  needless_slopes = "plain ~ x + cond + (cond|subject) + (x|item)",
  large_variance = "steep ~ x + group + (1|subject) + (1|item)",
  n400_intercepts = list("n400 ~ cloze + (1|subj) + (1|item)", data = "nieuwland2018"),
  n400_slopes = list("n400 ~ cloze + (cloze|subj) + (cloze|item)", data = "nieuwland2018"),
  n400_labs = list("n400 ~ cloze + (cloze||subj) + (1|item) + (1|lab)", data = "nieuwland2018")
)

fits <- lapply(models, function(spec) {
  spec <- as.list(spec)
  table <- if (is.null(spec$data)) d else n400
  table$cond <- if (is.null(spec$data)) factor(table$cond)
  table$prior <- if (is.null(spec$weights)) 1 else table[[spec$weights]]
  reml <- !isFALSE(spec$reml)
  formula <- as.formula(spec[[1]])
  # Tight settings, so that a difference is not lme4 stopping early.
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
  fit <- suppressMessages(lmer(formula, table, REML = reml, weights = prior, control = control))
  coefs <- coef(summary(fit))
  # lmerTest's numerical derivatives have absolute steps, which fail on volts; df has no unit.
  response <- all.vars(formula)[1]
  if (sd(table[[response]]) < 1e-3) {
    table[[response]] <- (table[[response]] - mean(table[[response]])) * 1e6
    scaled <- lmer(formula, table, REML = reml, weights = prior, control = control)
    coefs[, "df"] <- coef(summary(scaled))[, "df"]
  }
  list(
    formula = unbox(spec[[1]]), reml = unbox(reml), weights = unbox(c(spec$weights, NA)[1]),
    data = unbox(c(spec$data, NA)[1]), deviance = unbox(-2 * as.numeric(logLik(fit))),
    singular = unbox(isSingular(fit)), sigma = unbox(sigma(fit)), estimate = coefs[, 1],
    se = coefs[, 2], df = coefs[, 3], sd = unname(sort(unlist(lapply(VarCorr(fit), attr, "stddev"))))
  )
})
made_with <- paste("lme4", packageVersion("lme4"), "lmerTest", packageVersion("lmerTest"))
write_json(list(made_with = unbox(made_with), fits = fits), "fits.json", digits = I(14), pretty = TRUE)
