# Rscript refit.R TABLE.csv FORMULA: for the columns y0, y1, ..., prints the seconds that refit()
# takes for one, and then each one's criterion.
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
responses <- table[grep("^y[0-9]+$", names(table))]
quietly <- function(code) suppressWarnings(suppressMessages(code))
control <- lmerControl(calc.derivs = FALSE)
fresh <- function(name) quietly(lmer(as.formula(paste(name, arguments[2])), table, control = control))
# In lme4 1.1, refit() miscounts the fixed effects under REML, so the criteria come from lmer().
fits <- lapply(names(responses), fresh)
# The first response would start at its own optimum, so it is not timed.
seconds <- system.time(for (y in responses[-1]) quietly(refit(fits[[1]], y)))[["elapsed"]]
cat(seconds / (length(responses) - 1), format(sapply(fits, REMLcrit), digits = 14))
