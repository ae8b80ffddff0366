# Fit each formula with lmerTest. Usage: Rscript formulas.R table.csv formulas.txt fits.jsonl
suppressMessages({library(lmerTest); library(splines); library(jsonlite)})
paths <- commandArgs(TRUE)
trials <- read.csv(paths[1], check.names = FALSE, stringsAsFactors = TRUE,
                   colClasses = c(code = "character", ok = "character"))
trials$ok <- trials$ok == "True"
trials$ord <- factor(trials$ord, c("lo", "mid", "hi"), ordered = TRUE)

codes <- function(x) if (is.numeric(x)) cbind(x) else model.matrix(~x)[, -1, drop = FALSE]
between <- function(x, group) drop(apply(codes(x), 2, ave, group))
within <- function(x, group) drop(codes(x)) - between(x, group)

control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-8, maxfun = 1e5))
describe <- function(text) {
    fit <- lmer(as.formula(text), trials, control = control)
    if (isSingular(fit)) {  # bobyqa can stop at a boundary that is not the minimum
        other <- lmer(as.formula(text), trials)
        if (REMLcrit(other) < REMLcrit(fit) - 1e-3) fit <- other
    }
    x <- getME(fit, "X")
    tests <- anova(fit, type = 3)
    factors <- attr(terms(fit), "factors")
    list(
        deviance = REMLcrit(fit), rank = ncol(x), dropped = length(attr(x, "col.dropped")),
        log_det = 2 * sum(log(abs(diag(qr.R(qr(x, LAPACK = TRUE)))))), n_theta = length(fit@theta),
        tests = lapply(rownames(tests), function(term) list(
            factors = I(rownames(factors)[factors[, term] > 0]), F = tests[term, "F value"],
            df_num = tests[term, "NumDF"], df_den = tests[term, "DenDF"]
        ))
    )
}
out <- file(paths[3], "w")
for (text in readLines(paths[2])) {
    found <- tryCatch(suppressWarnings(suppressMessages(describe(text))),
                      error = function(e) list(error = conditionMessage(e)))
    writeLines(toJSON(c(formula = text, found), auto_unbox = TRUE, digits = I(10), na = "null"), out)
    flush(out)
}
