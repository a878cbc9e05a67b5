test_that("marginaleffects gives our predictions and contrasts", {
  skip_if_not_installed("marginaleffects")
  fit <- fit_study(y1 + y2 ~ log(age) + tv(arm, shape = "linear", select = FALSE) + x)
  new <- study()[c(1, 12, 100), ]
  found <- as.data.frame(marginaleffects::predictions(fit, newdata = new))
  expect_equal(found[c("estimate", "std.error")], predict(fit, new, interval = "confidence")[c("estimate", "se")],
               tolerance = 1e-5, ignore_attr = TRUE)
  view <- one_outcome(fit, "y2")
  found <- marginaleffects::avg_comparisons(view, variables = "arm", newdata = marginaleffects::datagrid(week = 8))
  ours <- mean_differences(view, "arm", 8)
  ours <- ours[order(ours$estimate), c("estimate", "se")]
  expect_equal(as.data.frame(found)[order(found$estimate), c("estimate", "std.error")], ours, tolerance = 1e-5,
               ignore_attr = TRUE)
  slope <- marginaleffects::avg_slopes(view, variables = "x", df = df.residual(fit))
  expect_equal(c(slope$estimate, slope$std.error), c(coef(view)[["x"]], sqrt(vcov(view)["x", "x"])), tolerance = 1e-4)
  all <- marginaleffects::avg_slopes(view)
  expect_setequal(all$term, c("age", "arm", "x", "week"))
})

test_that("modelsummary tabulates our estimates", {
  skip_if_not_installed("modelsummary")
  fit <- fit_study(y1 + y2 ~ age + x)
  views <- lapply(c(y1 = "y1", y2 = "y2"), one_outcome, fit = fit)
  table <- modelsummary::modelsummary(views, output = "data.frame", fmt = 5)
  ours <- c(coef(fit)["x", "y2"], sqrt(vcov(fit)["y2:x", "y2:x"]))
  expect_identical(table$y2[table$term == "x"], sprintf(c("%.5f", "(%.5f)"), ours))
})

test_that("marginaleffects has the slope at the ends of time, offsets, and each outcome's coefficients", {
  skip_if_not_installed("marginaleffects")
  fit <- fit_study(y1 + y2 ~ tv(1, shape = "linear") + z + offset(log(age)))
  view <- one_outcome(fit, "y2")
  for (ask in c(marginaleffects::avg_slopes, marginaleffects::avg_comparisons)) {
    expect_equal(ask(view, variables = "week")$estimate, coef(view)[["Intercept[slope]"]], tolerance = 1e-5)
  }
  expect_identical(nrow(marginaleffects::predictions(view, newdata = marginaleffects::datagrid(z = 0:1))), 2L)
  found <- marginaleffects::hypotheses(fit)
  expect_equal(cbind(found$estimate, found$std.error), coef(summary(fit))[, 1:2], tolerance = 1e-4, ignore_attr = TRUE)
  curved <- fit_study(y1 ~ tv(1, shape = "smooth", df = 5))
  expect_message(expect_error(suppressWarnings(marginaleffects::avg_comparisons(curved))), "outside the fitted range")
})

test_that("marginaleffects pools no selected fits, and takes no slope across an event", {
  for (package in c("marginaleffects", "mice")) skip_if_not_installed(package)
  data <- transform(study(), law = c(3, 5, NA)[id %% 3 + 1])
  imputed <- mice::mice(transform(study(), x = replace(x, 1:9, NA)), 2, printFlag = FALSE, seed = 1)
  fits <- with(imputed, ajl(y1 ~ tv(x), time = week, groups = id))
  expect_error(suppressWarnings(marginaleffects::avg_slopes(fits, variables = "x")), "pool_fits")
  fit <- fit_study(y1 ~ z + since(law), data)
  expect_error(marginaleffects::avg_slopes(fit), "conf_band")
  expect_equal(marginaleffects::avg_slopes(fit, variables = "z")$estimate, coef(fit)[["z"]], tolerance = 1e-5)
})
