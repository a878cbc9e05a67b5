fit <- fit_study(y1 + y2 ~ arm + tv(x) + tv(z))

test_that("the fit finds the simulated truth", {
  expect_identical(selected_terms(fit), c("arm", "x"))
  expect_identical(changepoints(fit)$time, c(4.5, 4.5))
  change <- contrast(fit, "x", at = c(5, 8), minus = c(1, 4))
  expect_identical(change$outcome, c("y1", "y2"))
  expect_equal(change$estimate, c(2, -2), tolerance = 0.1)
  expect_output(print(fit), "2 of 3: arm (constant), x (step)", fixed = TRUE)
  expect_output(print(summary(fit)), "Changepoints, largest first")
})

test_that("coefficients, errors and intervals line up with lm's", {
  simple <- least_squares(y1 + y2 ~ x + age, cov_type = "model")
  oracle <- lm(cbind(y1, y2) ~ x + age, study())
  expect_same_numbers(coef(simple), coef(oracle))
  expect_same_numbers(diag(vcov(simple)), diag(vcov(oracle)))
  expect_same_numbers(residuals(simple), residuals(oracle))
  expect_identical(rownames(vcov(simple))[c(2, 6)], c("y1:x", "y2:age"))
  second <- lm(y2 ~ x + age, study())
  expect_equal(confint(simple, level = 0.9)[4:6, ], confint(second, level = 0.9), ignore_attr = TRUE)
  expect_identical(colnames(confint(simple)), colnames(confint(second)))
  expect_identical(confint(simple, "x"), confint(simple, c(2, 5)))
  expect_refusal(confint(simple, "z"), "no coefficient 'z'")
  expect_refusal(confint(simple, level = 95), "between 0 and 1")
  found <- predict(simple, study()[1:3, ], interval = "confidence", level = 0.8)
  expect_same_numbers(
    found[found$outcome == "y2", c("estimate", "lower", "upper")],
    predict(second, study()[1:3, ], interval = "confidence", level = 0.8)
  )
  single <- least_squares(y2 ~ x + age)
  expect_equal(c(logLik(single), AIC(single), BIC(single)), c(logLik(second), AIC(second), BIC(second)))
})

test_that("a contrast takes weights", {
  difference <- contrast(fit, c("arm[T.high]" = 1, "arm[T.low]" = -1), at = 1)
  expect_same_numbers(difference$estimate, coef(fit)["arm[T.high]", ] - coef(fit)["arm[T.low]", ])
  expect_refusal(contrast(fit, c("x", "z"), at = 1), "finite weights")
})

test_that("bands honour their options", {
  width <- function(...) with(conf_band(fit, "x", times = c(2, 7), ...), upper - lower)
  expect_true(all(width(simultaneous = TRUE) > width()))
  expect_true(all(width(alpha = 0.2) < width()))
  expect_identical(unique(conf_band(fit)$term), c("Intercept", "arm", "x"))
  expect_identical(unique(conf_band(fit, "z")$se), NA_real_)
})

test_that("the penalised fit takes its options", {
  penalised <- function(lambda_g) {
    ajl_regularized(y1 + y2 ~ tv(x + z), study(), time = "week", groups = "id", df = 5,
                    lambda_g = lambda_g, lambda_alpha = 0.01, adaptive = FALSE)
  }
  expect_identical(selected_terms(penalised(0.1)), "x")
  expect_identical(selected_terms(penalised(100)), character())
  expect_identical(summary(penalised(0.1))$tuning$lambda_g, 0.1)
})

test_that("the bootstrap depends on its seed, and not on the number of processes", {
  resampled <- bootstrap(fit, n_boot = 4)
  expect_identical(resampled$selection_frequency$frequency[1:2], c(1, 1))
  expect_setequal(changepoints(resampled)$replicate, 1:4)
  expect_output(print(resampled), "on 4 resamples")
  band <- conf_band(resampled, "x", times = 7)
  expect_equal(conf_band(bootstrap(fit, n_boot = 4, n_jobs = 2), "x", times = 7), band, tolerance = 1e-8)
  expect_false(identical(conf_band(bootstrap(fit, n_boot = 4, seed = 1), "x", times = 7), band))
})

test_that("broom's verbs work", {
  skip_if_not_installed("generics")
  tidied <- generics::tidy(fit, conf.int = TRUE, conf.level = 0.9)
  expect_same_numbers(tidied$std.error, sqrt(diag(vcov(fit))))
  expect_same_numbers(tidied[c("conf.low", "conf.high")], confint(fit, level = 0.9))
  expect_false("conf.low" %in% names(generics::tidy(fit)))
  expect_same_numbers(generics::glance(fit)[c("nobs", "BIC", "HBIC")], c(320, BIC(fit), hbic(fit)))
  rows <- generics::augment(fit)
  expect_equal(rows$.fitted_y2 + rows$.resid_y2, study()$y2)
  expect_equal(generics::augment(fit, newdata = study()[5:6, ])$.fitted_y1, rows$.fitted_y1[5:6])
  expect_refusal(generics::augment(fit, study()[1:3, ]), "320 rows")
})

test_that("plot draws the bands and leaves the device as it was", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  before <- graphics::par("mfrow", "mar", "cex")
  expect_identical(unique(plot(fit)$term), c("Intercept", "x"))
  expect_identical(graphics::par("mfrow", "mar", "cex"), before)
  drawn <- plot(fit, c("x", "z"), "y2")
  expected <- conf_band(fit, "x", times = drawn$time[drawn$term == "x"])
  expect_same_numbers(drawn$upper[drawn$term == "x"], expected$upper[expected$outcome == "y2"])
})

test_that("Python lets go of a fit once R has", {
  token <- fit_study(y1 ~ x)$handle$token
  expect_type(call_python("vcov", token), "double")
  for (i in 1:2) gc()
  fit_study(y1 ~ x)
  expect_refusal(call_python("vcov", token), "KeyError")
})

test_that("bends and rates of change have their Python names", {
  fit <- fit_study(y1 ~ tv(1, shape = "linear", bends = 4), cov_struct = "independence")
  slopes <- coef(lm(y1 ~ week + pmax(week - 4, 0), study()))[-1]
  expect_equal(changepoints(fit)$kind, "bend")
  expect_same_numbers(conf_band(fit, times = c(2, 6), derivative = 1)$estimate, cumsum(slopes))
})

test_that("predict takes glm's types, and warns of a level that it cannot use", {
  fit <- fit_study(I(y1 > 10) ~ x, family = binomial)
  expect_identical(predict(fit, type = "link"), predict(fit, which = "linear"))
  expect_identical(predict(fit, type = "response"), predict(fit))
  expect_refusal(predict(fit, type = "terms"), "\"response\" or \"link\"")
  expect_warning(predict(fit, level = 0.9), "without an interval", class = "ajlstat_warning")
})
