test_that("a column is named by text, bare or in a formula, and a variable that holds a name keeps its meaning", {
  data <- study()
  expected <- coef(fit_study(y1 ~ x, data))
  expect_identical(coef(ajl(y1 ~ x, data, time = week, groups = id)), expected)
  expect_identical(coef(ajl(y1 ~ x, data, time = ~week, groups = ~ arm + id)), expected)
  z <- "week"
  expect_identical(ajl(y1 ~ x, data, time = z, groups = id)$time, "week")
  data$id <- paste0("s", data$id)
  expect_equal(coef(with(data, ajl(y1 ~ x, time = week, groups = id))), expected)
  expect_refusal(ajl(y1 ~ x, data, time = weeks, groups = id), "Did you mean 'week'?")
})

test_that("weights() are those of the rows that were used", {
  fit <- least_squares(y1 ~ x, weights = "age", subset = week <= 6)
  expect_equal(weights(fit), unname(weights(lm(y1 ~ x, study(), weights = age, subset = week <= 6))))
  expect_null(weights(least_squares(y1 ~ x)))
})

test_that("subset and na.action are as in glm", {
  data <- study()
  data$x[3] <- NA
  last <- 6
  fit <- least_squares(y1 ~ x, data, subset = week <= last, na.action = na.omit)
  peer <- lm(y1 ~ x, data, subset = week <= last)
  expect_equal(fitted(one_outcome(fit)), fitted(peer))
  expect_equal(residuals(one_outcome(fit)), residuals(peer))
  expect_equal(model.frame(fit)[c("y1", "x")], model.frame(peer), ignore_attr = c("terms", "na.action"))
  expect_equal(fitted(one_outcome(least_squares(y1 ~ x, data))), fitted(lm(y1 ~ x, data, na.action = na.exclude)))
  expect_refusal(fit_study(y1 ~ x, data, na.action = na.fail), "missing")
  expect_refusal(fit_study(y1 ~ x, data, subset = c(TRUE, FALSE)), "for each row")
})

test_that("families and offsets are glm's", {
  data <- study()
  data$count <- rpois(320, data$age * exp(data$x / 3) / 20)
  peer <- glm(count ~ x + offset(log(age)), poisson, data)
  fits <- list(
    least_squares(count ~ x + offset(log(age)), data, family = poisson),
    least_squares(count ~ x, data, family = "quasipoisson", offset = log(age)),
    least_squares(count ~ x, data, family = list(count = poisson()), exposure = age)
  )
  new <- data.frame(week = 1, x = 0:1, age = c(30, 60))
  for (fit in lapply(fits, one_outcome)) {
    expect_equal(coef(fit), coef(peer), tolerance = 1e-6, ignore_attr = TRUE)
    expect_equal(predict(fit, new), predict(peer, new, type = "response"), tolerance = 1e-6)
    expect_equal(predict(fit, new, type = "link"), predict(peer, new), tolerance = 1e-6)
  }
  for (family in list(MASS::negative.binomial(2), Gamma("log"))) {
    expect_equal(coef(one_outcome(least_squares(I(count + 1) ~ x, data, family = family))),
                 coef(glm(count + 1 ~ x, family, data, epsilon = 1e-12)), tolerance = 1e-5, ignore_attr = TRUE)
  }
  data$state <- factor(data$count > 2, c(TRUE, FALSE), c("well", "ill"))
  expect_equal(coef(one_outcome(least_squares(state ~ x, data, family = binomial("probit")))),
               coef(glm(state ~ x, binomial("probit"), data)), tolerance = 1e-5, ignore_attr = TRUE)
  expect_refusal(fit_study(y1 ~ x, family = Gamma), "cannot take the link 'inverse'")
})

test_that("update changes the formula and the arguments", {
  data <- study()
  fit <- ajl(y1 + y2 ~ age + tv(x + z), data, time = week, groups = id)
  changed <- update(fit, . ~ . - age + log(age), cov_type = "CR0")
  direct <- fit_study(y1 + y2 ~ tv(x + z) + log(age), cov_type = "CR0")
  expect_identical(vcov(changed), vcov(direct))
  expect_identical(selected_terms(update(fit, ~ . - tv(x))), "age")
  expect_identical(deparse(formula(fit)), "y1 + y2 ~ age + tv(x + z)")
  expect_identical(attr(terms(changed), "term.labels"), c("x", "log(age)"))
  kept <- local({
    hidden <- study()
    ajl(y1 ~ x, hidden, time = week, groups = id, keep_data = TRUE)
  })
  expect_identical(coef(update(kept, y2 ~ .)), coef(fit_study(y2 ~ x)))
})

test_that("a copy of a fit has its rows only if it kept them or is given them, whatever else is alive", {
  data <- study()
  copy <- function(fit) unserialize(serialize(fit, NULL))
  fit <- fit_study(y1 + y2 ~ log(age) + tv(x + z), data, subset = id > 2)
  expect_refusal(fitted(copy(fit)), "keep_data = TRUE")
  expect_equal(residuals(copy(fit), data = data), residuals(fit))
  kept <- copy(fit_study(y1 + y2 ~ log(age) + tv(x + z), data, subset = id > 2, keep_data = TRUE))
  expect_equal(residuals(kept), residuals(fit))
  expect_equal(summary(kept), summary(fit))
  expect_equal(cross_validate(kept, 2), cross_validate(fit, 2))
  data$y1 <- rev(data$y1)
  expect_error(residuals(copy(fit), data = data), class = "ajlstat_error")
})

test_that("an argument is honoured or warned of", {
  fit <- fit_study(y1 ~ tv(x))
  expect_warning(vcov(fit, type = "CR0"), "Not used: 'type'", class = "ajlstat_warning")
  path <- tempfile()
  pdf(path, compress = FALSE, useKerning = FALSE)
  expect_warning(plot(fit, main = "A title", colour = 2), "Not used: 'colour'")
  dev.off()
  expect_length(grepRaw("(A title)", readBin(path, "raw", file.size(path)), fixed = TRUE), 1)
  expect_lte(max(nchar(capture.output(summary(fit, width = 60)))), 60)
  constant <- fit_study(y1 ~ x)
  expect_match(summary(constant, digits = 7)$text, sprintf("%#.7g", coef(constant)[["x"]]), fixed = TRUE)
})

test_that("update() keeps, replaces and removes an offset argument", {
  fit <- ajl(y1 ~ tv(1, shape = "constant") + x, study(), week, id, cov_struct = "independence", offset = 2 * z)
  expect_same_numbers(coef(update(fit, offset = NULL)), coef(lm(y1 ~ x, study())))
  expect_same_numbers(coef(update(fit, offset = log(age))), coef(lm(y1 ~ x, study(), offset = log(age))))
  expect_same_numbers(coef(update(fit, . ~ tv(1, shape = "constant"))), coef(lm(y1 ~ 1, study(), offset = 2 * z)))
})

test_that("update() reads what it is given with today's values", {
  k <- 50
  from <- 2
  fit <- ajl(y1 ~ pmax(age, k), study(), week, id, subset = week >= from)
  k <- 60
  expect_identical(coef(update(fit, . ~ .)), coef(fit))
  expect_identical(coef(update(fit, . ~ pmax(age, k))), coef(fit_study(y1 ~ pmax(age, k), study()[study()$week > 1, ])))
  expect_refusal(update(fit, subset = age > k), "'k' has changed since the fit")
  from <- 3
  expect_warning(update(fit, . ~ . + x), "other rows", class = "ajlstat_warning")
})

test_that("a named vector gives cov_struct by outcome", {
  fits <- lapply(list(c(y2 = "ar1"), list(y2 = "ar1")), function(own) fit_study(y1 + y2 ~ x, cov_struct = own))
  expect_identical(fits[[1]]$working_covariance, fits[[2]]$working_covariance)
  expect_refusal(fit_study(y1 ~ x, cov_struct = c(y3 = "ar1")), "y3")
})
