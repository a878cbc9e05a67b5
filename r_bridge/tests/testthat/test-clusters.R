test_that("clusters hold subjects whose labels repeat, and several columns can name them", {
  visits <- transform(study(), centre = id %% 8, within = id %/% 8)
  expected <- fit_study(y1 ~ age, visits, clusters = "centre")
  nested <- ajl(y1 ~ age, visits, time = "week", groups = "within", clusters = "centre")
  expect_same_numbers(vcov(nested), vcov(expected))
  apart <- ajl(y1 ~ age, visits, time = "week", groups = c("centre", "within"))
  expect_same_numbers(vcov(apart), vcov(fit_study(y1 ~ age, visits)))
  expect_false(isTRUE(all.equal(vcov(apart), vcov(nested))))
  expect_same_numbers(predict(apart, visits), fitted(apart))
})

test_that("fixed effects equal a dummy for each subject", {
  fit <- least_squares(y1 ~ x + z, fixed_effects = TRUE)
  expect_same_numbers(tail(c(coef(fit)), 2), coef(lm(y1 ~ x + z + factor(id), study()))[c("x", "z")])
  expect_error(ajl_regularized(y1 ~ tv(x), study(), "week", "id", fixed_effects = TRUE), "fixed_effects")
})
