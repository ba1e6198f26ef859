# Writes table.csv and fits.csv in the current folder. The last four rows are new, and
# beyond the range. Three others lack a response, and still place the knots of ns and bs.
suppressMessages({library(splines); library(mgcv); library(survival)})
set.seed(1)
n <- 120
d <- data.frame(x = round(rexp(n), 2), z = round(runif(n), 3), g = sample(letters[1:3], n, TRUE),
                w = sample(3, n, TRUE), event = rbinom(n, 1, 0.8))
eta <- sin(2 * d$x) + d$z * (d$g == "b")
d$y <- round(rnorm(n, eta, 0.5), 3)
d$count <- rpois(n, exp(1 + eta / 2))
d$case <- rbinom(n, 1, plogis(eta))
d$time <- ceiling(20 * rexp(n, exp(eta)))
d$x[n - 0:3] <- c(-0.5, -0.05, max(d$x) + c(0.1, 1))
d[c(1:3, n - 0:3), c("y", "count", "case", "time")] <- NA
write.csv(d, "table.csv", row.names = FALSE)
cases <- c(
  "y ~ ns(x, 4) + z", "y ~ ns(x) + bs(z)", "y ~ bs(x, df = 6) + g", "y ~ bs(x, 4, degree = 1)",
  "y ~ bs(x, knots = c(0.5, 1, 1), degree = 2)", "y ~ ns(x, 3, Boundary.knots = c(0.2, 2))",
  "y ~ bs(x, 5, Boundary.knots = c(0.2, 2))", "y ~ ns(x, 3) * g", "y ~ ns(x, 3):g",
  "y ~ g + ns(x, 3):g", "y ~ ns(x, 3) + ns(x, 3):z", "y ~ ns(x, 2) * bs(z, 3)",
  "y ~ ns(log(x + 1), 3)", "count ~ ns(x, 3) + g", "case ~ bs(z, 4) + ns(x, 2)",
  "Surv(time, event) ~ ns(x, 4) + z", "y ~ s(x, fx = TRUE)",
  "y ~ s(x, k = 5, fx = TRUE) + s(z, k = 4, bs = 'cr', fx = TRUE)",
  "y ~ s(x, k = 6, bs = 'cr', fx = TRUE)", "y ~ s(x, k = 4, fx = TRUE, by = g)",
  "y ~ s(x, k = 4, bs = 'cr', fx = TRUE, by = z)", "count ~ s(x, k = 5, fx = TRUE)")
d$g <- factor(d$g)
seen <- d[1:(n - 4), ]
fits <- sapply(cases, function(text) {
  f <- as.formula(text)
  family <- switch(all.vars(f)[1], count = poisson, case = binomial, gaussian)
  m <- suppressWarnings(
    if (grepl("Surv", text)) coxph(f, seen, weights = w, eps = 1e-11)
    else if (grepl("fx", text)) gam(f, family, seen, weights = w, control = list(epsilon = 1e-12))
    else glm(f, family, seen, weights = w, epsilon = 1e-14))
  c(suppressWarnings(predict(m, d)), length(coef(m)) - !grepl("Surv", text))
})
# The last row has the degrees of freedom.
write.csv(signif(fits, 13), "fits.csv", row.names = FALSE)
