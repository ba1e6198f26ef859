# Simulates a table for each family, and records the curves that mgcv fits to it.
# Run it in this folder: Rscript record.R
library(mgcv)
set.seed(1)
n <- 500
data <- data.frame(a = round(runif(n), 3), b = round(rbeta(n, 2, 3), 3))
eta <- with(data, sin(2 * pi * a) + 1.5 * exp(-30 * (b - 0.4)^2) - 0.8)
life <- rexp(n, exp(eta))
data <- within(data, {
  gaussian <- rnorm(n, eta, 0.7)
  binomial <- rbinom(n, 1, plogis(2 * eta))
  poisson <- rpois(n, exp(eta + 0.5))
  gamma <- rgamma(n, 3, 3 / exp(eta))
  nb <- rnbinom(n, size = 3, mu = exp(eta + 1))
  tweedie <- rTweedie(exp(eta), p = 1.5, phi = 0.8)
  beta <- rbeta(n, 10 * plogis(eta), 10 * plogis(-eta))
  t <- eta + 0.5 * rt(n, 4)
  cox <- pmin(life, 3)
  event <- as.numeric(life < 3)
})
data <- signif(data, 4)
write.csv(data, "table.csv", row.names = FALSE, quote = FALSE)

families <- list(
  gaussian = gaussian, binomial = binomial, poisson = poisson,
  gamma = function() Gamma("log"), nb = nb, tweedie = tw, beta = betar, t = scat,
  cox = cox.ph
)
# Beside the reference: another sound smoother, one too stiff and one too rough.
smoothers <- c(
  reference = "s(%s, k = 20)", other = "s(%s, bs = 'ps', k = 12)",
  stiff = "s(%s, k = 3, fx = TRUE)", rough = "s(%s, k = 25, fx = TRUE)"
)
shares <- seq(0.02, 0.98, length.out = 25)
at <- data.frame(lapply(data[c("a", "b")], function(x) round(quantile(x, shares), 3)))
curves <- do.call(rbind, lapply(names(families), function(name) {
  found <- lapply(smoothers, function(smooth) {
    model <- gam(
      reformulate(sprintf(smooth, c("a", "b")), name), families[[name]](), data,
      weights = if (name == "cox") event else rep(1, n), method = "REML"
    )
    predict(model, at, type = "terms", se.fit = TRUE)
  })
  fits <- sapply(found, function(one) c(one$fit))
  data.frame(
    family = name, variable = rep(names(at), each = nrow(at)), value = unlist(at),
    round(cbind(se = c(found$reference$se.fit), fits), 4)
  )
}))
write.csv(curves, "curves.csv", row.names = FALSE, quote = FALSE)
