test_that("means and differences are those of least squares, through R's own transforms", {
  data <- study()
  fit <- least_squares(y2 ~ arm + log(age) + factor(site), data, cov_type = "model")
  peer <- lm(y2 ~ arm + log(age) + factor(site), data)
  grid <- expand.grid(arm = levels(data$arm), site = c(10, 20, 30), age = 50)
  found <- marginal_means(fit, "arm", times = 3, at = list(age = 50))
  expect_equal(found$estimate, drop(matrix(predict(peer, grid), 3) %*% proportions(table(data$site))))
  differences <- mean_differences(fit, "arm", times = 3)
  expect_same_numbers(differences[c("estimate", "se")], coef(summary(peer))[2:3, 1:2])
  pdf(NULL)
  on.exit(dev.off())
  expect_length(unique(plot_means(fit, "arm")$column), 3)
})

test_that("a history moves a forecast towards the subject, through a transformed outcome", {
  data <- study()
  data$y1 <- exp(rep(rnorm(40, sd = 2), each = 8) + rnorm(320, sd = 0.1))
  fit <- one_outcome(fit_study(log(y1) ~ sqrt(age), data, cov_struct = "exchangeable"))
  last <- data[data$week == 8, ]
  expect_lt(max(abs(predict(fit, last, history = data[data$week < 8, ]) - log(last$y1))), 0.5)
  limits <- lapply(c("confidence", "prediction"), function(interval) predict(fit, last, interval = interval))
  expect_true(all(limits[[2]]$upper > limits[[1]]$upper))
})

test_that("anova tests terms, and nested fits", {
  smaller <- least_squares(y1 ~ x, cov_type = "model")
  larger <- least_squares(y1 ~ x + arm, cov_type = "model")
  peer <- anova(lm(y1 ~ x, study()), lm(y1 ~ x + arm, study()))
  expect_same_numbers(anova(smaller, larger)[2, c("F", "Pr(>F)")], peer[2, c("F", "Pr(>F)")])
  expect_equal(anova(larger)["arm", "F"], peer$F[2])
  expect_equal(compare(smaller, larger)$aic, c(AIC(smaller), AIC(larger)))
  expect_equal(sigma(larger), c(y1 = sigma(lm(y1 ~ x + arm, study()))))
  expect_identical(df.residual(larger), 39L)
})

test_that("one outcome's view has that outcome's part of everything", {
  fit <- fit_study(y1 + y2 ~ age + tv(x))
  view <- one_outcome(fit, "y2")
  own <- startsWith(rownames(vcov(fit)), "y2:")
  expect_identical(coef(view), coef(fit)[, "y2"])
  expect_same_numbers(vcov(view), vcov(fit)[own, own])
  expect_same_numbers(fitted(view), fitted(fit)$y2)
  expect_identical(unique(c(conf_band(view)$outcome, changepoints(view)$outcome, terms_by_outcome(view)$outcome)), "y2")
  expect_same_numbers(model.matrix(view) %*% coef(view), fitted(view))
  expect_identical(names(coef(view))[attr(model.matrix(view), "assign") == 1], "age")
  expect_identical(rownames(anova(view)), c("age", "x"))
  expect_refusal(one_outcome(fit), "\"y1\" or \"y2\"")
})

test_that("anova judges nesting by the curves, and not by the coefficients' names", {
  fits <- lapply(c("constant", "linear", "visits"), function(shape) {
    least_squares(y1 ~ z + tv(x, select = FALSE, shape = shape), cov_type = "model")
  })
  peer <- anova(lm(y1 ~ z + x, study()), lm(y1 ~ z + x + x:week, study()))
  expect_same_numbers(anova(fits[[1]], fits[[2]])[2, c("F", "Pr(>F)")], peer[2, c("F", "Pr(>F)")])
  peer <- anova(lm(y1 ~ z + x + x:week, study()), lm(y1 ~ z + x:factor(week), study()))
  expect_same_numbers(anova(fits[[3]], fits[[2]])[2, c("Df", "F")], peer[2, c("Df", "F")])

  splines <- lapply(c(4, 6), function(size) fit_study(y1 ~ tv(1, shape = "smooth", df = size)))
  expect_output(print(found <- do.call(anova, splines)), "Models 1 and 2 have no test")
  expect_true(is.na(found$F[2]))
  steps <- lapply(list(2.5, c(4.5, 6.5)), function(at) fit_study(y1 ~ tv(1, shape = "step", breaks = at)))
  expect_true(is.na(do.call(anova, steps)$F[2]))
  expect_true(is.na(anova(least_squares(y1 ~ x + offset(z)), least_squares(y1 ~ x + age))$F[2]))
})

test_that("anova of several outcomes tests them together, and of views their own", {
  smaller <- least_squares(y1 + y2 ~ x, cov_type = "model")
  larger <- least_squares(y1 + y2 ~ x + arm, cov_type = "model")
  expect_equal(anova(smaller, larger)$Df[2], 4)
  found <- anova(one_outcome(smaller, "y2"), one_outcome(larger, "y2"))
  expect_equal(found$F, anova(lm(y2 ~ x, study()), lm(y2 ~ x + arm, study()))$F)
  expect_true(all(is.na(found$AIC)))
  expect_refusal(anova(one_outcome(smaller, "y1"), one_outcome(larger, "y2")), "the same outcomes")
})

test_that("by may be a formula, as in emmeans", {
  fit <- least_squares(y1 ~ arm)
  expect_identical(marginal_means(fit, ~arm, 1), marginal_means(fit, "arm", 1))
})
