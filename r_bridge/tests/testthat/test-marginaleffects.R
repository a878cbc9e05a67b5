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
