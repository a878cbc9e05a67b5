# Writes fits.rds into the folder that it is given: fits of every kind, and what they gave before they were saved.
# See make.py.
library(ajlstat)
folder <- commandArgs(trailingOnly = TRUE)[1]

set.seed(1)
visits <- data.frame(id = rep(1:50, each = 8), week = 0:7, z = rnorm(400), noise = rnorm(400))
visits$age <- runif(50, 30, 80)[visits$id]
visits$arm <- factor(c("placebo", "low", "high")[visits$id %% 3 + 1], c("placebo", "low", "high"))
visits$date <- as.Date("2021-03-01") + 7 * visits$week
signal <- visits$age / 20 + 4 * (visits$arm == "high") * (visits$week > 3) + 2 * visits$z * sin(visits$week)
visits$y1 <- signal + rnorm(50)[visits$id] + rnorm(400)
visits$y2 <- replace(exp((signal + rnorm(400)) / 10), seq(1, 400, by = 9), NA)

knot <- 0.25
hinge <- function(v) pmax(v - knot, 0)
fits <- list(
  default = ajl(cbind(y1, log(y2)) ~ poly(age, 2) + hinge(z) + scale(noise) + tv(arm) + tv(z), visits, "week", "id"),
  regularized = ajl_regularized(y1 ~ tv(arm + z + noise), visits, "week", "id", df = 6),
  dates = ajl(y1 ~ splines::bs(age, df = 4) + tv(arm) + tv(z, shape = "visits"), visits, "date", "id", loss = "huber")
)
new <- transform(visits[c(4, 100, 247), ], age = 0.9 * age + 5)

# Each question is kept as a call, so that the test asks exactly what was asked here.
questions <- expression(
  coef = coef(fit), vcov = vcov(fit), confint = confint(fit), changepoints = changepoints(fit),
  selected = selected_terms(fit), band = conf_band(fit, "arm"), terms = summary(fit)$terms,
  params = summary(fit)$params, working = summary(fit)$working_covariance, predict = predict(fit, new),
  intervals = predict(fit, new, interval = "confidence"), contrast = contrast(fit, "z", at = new[[fit$time]][1]),
  criteria = c(logLik(fit), AIC(fit), hbic(fit), nobs(fit))
)
answers <- lapply(fits, function(fit) lapply(questions, eval, list(fit = fit, new = new)))
resampled <- bootstrap(fits$regularized, 3)
saveRDS(
  list(fits = fits, new = new, questions = questions, answers = answers, resampled = resampled),
  file.path(folder, "fits.rds")
)
