# Records R's answers for tests/families/test_strata.py: run `Rscript cox.R` here.
# The tables are those of the survival package, and its "validate" vignette's second.
library(survival)
lung$w <- 1 + (seq_len(nrow(lung)) %% 5) / 2
lung$entry <- floor(lung$time * (seq_len(nrow(lung)) %% 4) / 5)
lung$old <- as.integer(lung$age > 62)
lung$months <- ceiling(lung$time / 30)
worked <- data.frame(
  start = c(1, 2, 5, 2, 1, 7, 3, 4, 8, 8), stop = c(2, 3, 6, 7, 8, 9, 9, 9, 14, 17),
  event = c(1, 1, 1, 1, 1, 1, 1, 0, 0, 0), x = c(1, 0, 0, 1, 0, 1, 1, 1, 0, 0)
)
cases <- list(
  worked = list("worked", "Surv(start, stop, event) ~ x", c(3, 8, 9)),
  plain = list("lung", "Surv(months, status) ~ age + sex", c(3, 12), weights = "w"),
  heart = list("heart", "Surv(start, stop, event) ~ age + year + transplant", c(30, 400)),
  tied = list("lung", "Surv(months, status) ~ age + wt.loss + strata(sex)", c(3, 12), weights = "w"),
  crossed = list("lung", "Surv(entry, time, status) ~ age + strata(sex, old)", c(200, 400)),
  slopes = list("lung", "Surv(time, status) ~ age:factor(sex) + strata(sex)", c(200, 400)),
  gaps = list("cgd", "Surv(tstop - tstart, status) ~ treat + age", c(100, 250), groups = "id"),
  cgd = list("cgd", "Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat)", c(100, 250), groups = "id")
)
tables <- list(
  worked = worked, heart = heart[c("start", "stop", "event", "age", "year", "transplant")],
  lung = lung[c("entry", "time", "months", "status", "age", "sex", "wt.loss", "old", "w")],
  cgd = cgd[c("id", "tstart", "tstop", "status", "treat", "age", "hos.cat")]
)
for (name in names(tables)) write.csv(tables[[name]], paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
json <- function(x) paste0("[", paste(sprintf("%.12g", unlist(x)), collapse = ", "), "]")
lines <- sapply(names(cases), function(name) {
  case <- cases[[name]]
  data <- get(case[[1]])
  call <- call("coxph", as.formula(case[[2]]), quote(data), robust = !is.null(case$groups), model = TRUE)
  if (!is.null(case$weights)) call$weights <- as.name(case$weights)
  if (!is.null(case$groups)) call$cluster <- as.name(case$groups)
  fit <- eval(call)
  curves <- lapply(if (name != "slopes") c(2, 7), function(row) {  # R has none there.
    summary(survfit(fit, data[row, ], conf.type = "log-log"), times = case[[3]])
  })
  found <- list(
    times = case[[3]], coef = coef(fit), se = sqrt(diag(vcov(fit))), llf = fit$loglik[2],
    concordance = fit$concordance["concordance"], resid = head(resid(fit), 8),
    zph = cox.zph(fit)$table[, "chisq"], estimate = sapply(curves, `[[`, "surv"),
    lower = sapply(curves, `[[`, "lower"), upper = sapply(curves, `[[`, "upper")
  )
  given <- c(data = case[[1]], formula = case[[2]], weights = case$weights, groups = case$groups)
  fields <- c(sprintf('"%s": "%s"', names(given), given), sprintf('"%s": %s', names(found), sapply(found, json)))
  sprintf(' "%s": {\n  %s\n }', name, paste(fields, collapse = ",\n  "))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "cox.json")
