# 30 states over 12 years. Ten get a law in 2005 and ten in 2008, whose effect grows by 0.5 a year.
laws <- function() {
  set.seed(1)
  panel <- data.frame(state = rep(1:30, each = 12), year = 2001:2012, law = rep(c(2005, 2008, NA), each = 12),
                      size = rep(rexp(30), each = 12), z = rnorm(360))
  panel$y <- rnorm(360) + rnorm(30)[panel$state] + 0.5 * pmax(panel$year - panel$law + 1, 0, na.rm = TRUE)
  panel
}

fit_laws <- function(formula, data = laws(), ...) {
  ajl(formula, data, time = "year", groups = "state", ...)
}

test_that("an event study is that of lm(), without the states that were treated throughout", {
  panel <- laws()
  panel$law[panel$state == 1] <- 1990
  early <- 2
  expect_warning(
    fit <- fit_laws(y ~ since(law, shape = "visits", leads = early) + exp(z), panel, fixed_effects = TRUE,
                    cov_struct = "independence"),
    "Left out 1 subject"
  )
  panel$since <- factor(pmax(panel$year - panel$law, -3, na.rm = TRUE))
  peer <- lm(y ~ since + exp(z) + factor(state) + factor(year), panel, subset = state > 1)
  expect_same_numbers(conf_band(fit, "since(law)", c(-2, -1, 0:7))$estimate, coef(peer)[2:11])
  expect_same_numbers(model.matrix(fit) %*% coef(fit), na.omit(fitted(fit)))
})

test_that("an event serves prediction, means and a saved fit", {
  fit <- fit_laws(y ~ since(law, leads = 1) * log(size) + tv(.))
  expect_setequal(summary(fit)$terms$term, c("Intercept", "since(law)", "log(size)", "z", "since(law):log(size)"))
  path <- tempfile(fileext = ".rds")
  saveRDS(fit, path)
  rows <- data.frame(year = 2010, law = c(NA, 2007), size = 1, z = 0)
  effect <- conf_band(fit, "since(law)", 3)$estimate
  expect_same_numbers(diff(predict(readRDS(path), rows)), effect)
  expect_same_numbers(mean_differences(fit, "law", 2010, at = list(law = c(2007, NA), size = 1))$estimate, effect)
  expect_refusal(fit_laws(y ~ since(law - 1)), "first name the column")
  skip_if_not_installed("emmeans")
  expect_error(emmeans::emmeans(fit, "year"), "marginal_means")
})

test_that("beside dates, the days since an event have their own column and their own axis", {
  panel <- transform(laws(), year = as.Date(ISOdate(year, 1, 1)), law = as.Date(ISOdate(law, 1, 1)))
  fit <- fit_laws(y ~ since(law, leads = 2), panel)
  expect_equal(fitted(fit), fitted(fit_laws(y ~ since(law, leads = 2))), tolerance = 1e-3)
  band <- conf_band(fit)
  expect_identical(is.na(band$time), band$term == "since(law)")
  expect_equal(range(band$since, na.rm = TRUE), c(-2, 7) * 365.25, tolerance = 1e-3)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_equal(range(plot(fit)$since, na.rm = TRUE), c(-3, 7) * 365.25, tolerance = 1e-3)
  skip_if_not_installed("ggplot2")
  ranges <- lapply(ggplot2::ggplot_build(ggplot2::autoplot(fit))$layout$panel_scales_x, function(x) x$range$range)
  expect_equal(ranges, list(c(2001, 2012), c(-3, 7) * 365.25), tolerance = 1e-3)
})

test_that("a season is that of stl()", {
  fit <- ajl(co2 ~ tv(1, period = 1), data.frame(year = c(time(co2)), co2 = c(co2)), time = "year", groups = NULL)
  cycle <- conf_band(fit, times = 0:11 / 12, part = "cycle")$estimate
  expect_lt(max(abs(cycle - stl(co2, "periodic")$time.series[1:12, "seasonal"])), 0.06)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(range(plot(fit)$time), c(0, max(time(co2))))
})
