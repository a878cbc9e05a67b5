test_that("a Python error is an R error with just its message", {
  error <- expect_error(fit_study(y1 ~ tv(agee)), class = "ajlstat_error")
  expect_identical(conditionMessage(error), "There is no column 'agee'. Did you mean 'age'?")
  expect_null(conditionCall(error))
  expect_refusal(fit_study(y1 ~ tv(x, shap = "step")), "Did you mean 'shape'?")
  expect_refusal(fit_study(y1 ~ x, cov_type = "HC3"), "cov_type = \"HC3\" is not known")
  expect_refusal(ajl(y1 ~ log(age), study(), time = "weeks", groups = "id"), "Did you mean 'week'?")
})

test_that("a Python warning is an R warning, every time", {
  data <- transform(study(), flat = 1, empty = NA)
  for (i in 1:2) {
    expect_warning(fit_study(y1 ~ x + flat, data), "^Set aside as constant: 'flat'.$", class = "ajlstat_warning")
  }
  expect_warning(fit <- fit_study(y1 ~ scale(x) + log(empty), data), "missing in every row: 'log(empty)'", fixed = TRUE)
  expect_identical(nobs(fit), 320L)
})

test_that("messages point at rows by R's row names", {
  data <- study()[-(1:10), ]
  data["25", "x"] <- NA
  expect_refusal(fit_study(y1 ~ x, data, missing = "raise"), "(index 25)")
})

test_that("a missing Python or another version says what to run", {
  expect_refusal(connect(identity, "0.0.1"), "but the Python package is 0.0.1")
  skip_if_not_installed("reticulate")
  output <- in_new_process(
    "ajlstat::ajl(dist ~ 1, cars, time = 'speed', groups = NULL)", paste0("RETICULATE_PYTHON=", tempfile())
  )
  expect_match(output, "there is none at .*python -m ajlstat.rbridge --install")
})

test_that("the remedy for an outcome of labels is code that R can run", {
  data <- study()
  data$`the arm` <- data$arm
  for (formula in c(cut(y1, 3) ~ x, ifelse(y1 > 10, "up", "down") ~ x, cbind(up = factor(y1 > 10)) ~ x,
                    `the arm` ~ x)) {
    said <- conditionMessage(expect_error(fit_study(formula, data), "has labels", class = "ajlstat_error"))
    formula[[2]] <- str2lang(sub(".* as (I\\(.*\\)) (does|with).*", "\\1", said))
    expect_s3_class(fit_study(formula, data, family = binomial), "ajl")
  }
})

test_that("remedies name R's functions and constants", {
  expect_refusal(fit_study(y1 ~ code, transform(study(), code = as.character(site))), "Write factor(code)")
  expect_refusal(fit_study(y1 ~ tv(x), fdr = 5), "must be NULL")
  expect_refusal(fit_study(y1 ~ x, progress = 5), "TRUE, FALSE or")
})
