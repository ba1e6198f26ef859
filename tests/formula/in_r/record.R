# Fit each formula in R, and print its fitted values as JSON. record.py runs this.
suppressMessages({
  library(lme4)
  library(mgcv)
})
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
tight <- lmerControl(optCtrl = list(xtol_abs = 1e-10, ftol_abs = 1e-10))

fitted_values <- function(text, fitter, columns) {
  data <- table[strsplit(columns, " ")[[1]]]
  formula <- as.formula(text)
  model <- switch(fitter,
    lm = lm(formula, data),
    binomial = glm(formula, binomial, data),
    poisson = glm(formula, poisson, data),
    lmer = lmer(formula, data, control = tight),
    gam = gam(formula, data = data, method = "REML")
  )
  values <- setNames(rep(NA, nrow(data)), rownames(data))
  values[rownames(model.frame(model))] <- fitted(model)
  gsub("NA", "null", paste(signif(values, 7), collapse = ","))
}

cases <- read.delim(arguments[2], quote = "")
for (i in seq_len(nrow(cases))) {
  values <- try(silent = TRUE, suppressMessages(suppressWarnings(
    fitted_values(cases$formula[i], cases$fitter[i], cases$columns[i])
  )))
  cat(if (inherits(values, "try-error")) "null" else paste0("[", values, "]"), "\n")
}
