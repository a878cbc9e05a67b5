# A fit made where a large table and a marked one are in reach, with functions that call each other.
# nolint start: object_usage_linter.
fit_in_a_function <- function() {
  large <- rnorm(1e6)
  data <- study()
  data$id <- paste0("confidential-", data$id)
  knot <- 0.25
  positive <- function(v, times = 1) if (times > 0) positive(pmax(v, 0), times - 1) else v
  hinge <- function(v) {
    large <- v - knot
    positive(large)
  }
  curve <- stats::approxfun(c(-9, 0, 9), c(3, 0, 1))
  do.call(ajl, list(y1 + y2 ~ poly(age, 2) + hinge(z) + curve(z) + factor(site) + tv(x), data, "week", "id"))
}
# nolint end

test_that("a saved fit holds neither the rows nor the caller's other objects", {
  bytes <- serialize(fit_in_a_function(), NULL)
  expect_lt(length(bytes), 2e5)
  expect_length(grepRaw("confidential", bytes), 0)
  expect_length(grepRaw(writeBin(study()$age[1], raw(), endian = "big"), bytes, fixed = TRUE), 0)
})

test_that("a saved fit predicts in a new process", {
  skip_if_not_installed("reticulate")
  fit <- fit_in_a_function()
  new <- study()[c(4, 100), ]
  path <- tempfile(fileext = ".rds")
  saveRDS(list(fit = fit, new = new, resampled = bootstrap(fit, 2)), path)
  output <- in_new_process(c(
    "library(ajlstat)",
    paste0("path <- ", deparse1(path)),
    "saved <- readRDS(path)",
    "knot <- 99",
    "found <- with(saved, list(predict(fit, new), vcov(fit), conf_band(fit), summary(fit)))",
    "saveRDS(found, path)",
    "try(residuals(saved$fit))",
    "try(conf_band(saved$resampled))"
  ))
  expect_equal(readRDS(path), list(predict(fit, new), vcov(fit), conf_band(fit), summary(fit)), tolerance = 1e-12)
  expect_match(output, "needs the rows of the study")
  expect_match(output, "A saved bootstrap does not hold its curves")
})

test_that("a damaged fit is refused", {
  fit <- fit_study(y1 ~ x)
  fit$handle <- list2env(list(token = "of another process"))
  fit$stored <- fit$stored[1:100]
  expect_refusal(coef(fit), "not a whole ajlstat file")
})
