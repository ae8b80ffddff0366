# Writes trials.csv and fits.json: Rscript make.R, in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(jsonlite)})
set.seed(4)
trials <- expand.grid(item = 1:6, cond = c("a", "b"), subject = 1:9)
trials <- trials[runif(nrow(trials)) < 0.85, ]
n <- nrow(trials)
second <- trials$cond == "b"
for (channel in 1:3) {
  # The third channel's baseline lies far from zero, and differs by condition.
  base <- rnorm(n, c(0, -2, 15)[channel], channel) + rnorm(9)[trials$subject] + 3 * (channel == 3) * second
  y <- (0.3 * channel + 0.2 * second + rnorm(9, 0, 0.3)[trials$subject]) * base + second + rnorm(n) +
    rnorm(9)[trials$subject] + rnorm(6, 0, 0.7)[trials$item]
  trials[paste0(c("base", "y"), channel)] <- round(cbind(base, y), 4)
}
write.csv(trials, "trials.csv", row.names = FALSE)

formulas <- c("~ cond + baseline + (1|subject) + (1|item)",
              "~ cond * baseline + (1|subject) + (1|item)",
              "~ cond + baseline + (baseline||subject) + (1|item)")
fit_channel <- function(channel, formula) {
  d <- transform(trials, y = trials[[paste0("y", channel)]], baseline = trials[[paste0("base", channel)]])
  model <- lmer(as.formula(paste("y", formula)), d, control = lmerControl("bobyqa"))
  coefs <- unname(coef(summary(model)))
  means <- summary(emmeans(model, "cond", data = d, lmer.df = "satterthwaite"))
  list(beta = coefs[, 1], se = coefs[, 2], df = coefs[, 3], deviance = REMLcrit(model),
       means = means$emmean, means_se = means$SE)
}
fits <- sapply(formulas, function(formula) lapply(1:3, fit_channel, formula), simplify = FALSE)
write_json(fits, "fits.json", digits = 10, auto_unbox = TRUE)
