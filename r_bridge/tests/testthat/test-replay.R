test_that("R's transforms give lm's fit, and lm's predictions on a few new rows", {
  data <- study()
  data$pair <- cbind(a = data$x^3, b = data$z^3)
  cutoff <- 0.3
  hinge <- function(v) pmax(v - cutoff, 0)
  formulas <- list(
    y2 ~ log(age) + I(x^2) + factor(site) + hinge(z) + (z > 0) + pair[, 2],
    y2 ~ poly(age, 3) + scale(x) + relevel(arm, "high"):z + pair,
    y2 ~ splines::bs(age, df = 5) + splines::ns(x, knots = c(-1, 1)) + cut(z, c(-Inf, 0, Inf))
  )
  for (formula in formulas) {
    fit <- least_squares(formula, data)
    oracle <- lm(formula, data)
    new <- data[c(3, 30, 300), ]
    new$age <- new$age * 0.99 + 0.5
    expect_same_numbers(fitted(fit), fitted(oracle))
    expect_same_numbers(predict(fit, new), predict(oracle, new))
  }
})

test_that("transforms that lm would learn again from new data are replayed", {
  data <- study()
  data$wait <- as.difftime(runif(320), units = "weeks")
  fit <- least_squares(
    y2 ~ I(age - mean(age)) + log(base::scale(x, TRUE) + 9) + I(z > quantile(z, 0.7)) + as.integer(arm) +
      relevel(factor(site, labels = c("a", "b", "c")), "c") + as.numeric(wait),
    data
  )
  for (row in c(1, 17, 99)) {
    new <- droplevels(data[row, ])
    units(new$wait) <- "hours"
    new$site <- as.double(new$site)
    expect_same_numbers(predict(fit, new), fitted(fit)[row])
  }
  expect_refusal(predict(fit, transform(data, site = 40)), "the level '40', which the fit never saw")
  expect_refusal(predict(fit, transform(data, arm = "new")), "the level 'new', which the fit never saw")
  expect_refusal(predict(fit, transform(data, age = factor(age))), "holds labels, but held numbers")
})

test_that("a transform that depends on the other rows is refused in predict", {
  above <- function(v) v > median(v)
  for (formula in list(y1 ~ rank(x), y1 ~ cut(x, 3), y1 ~ above(x), y1 ~ ave(x, id))) {
    expect_refusal(predict(least_squares(formula), study()[1:20, ]), "depends on the other rows")
  }
  expect_warning(fit <- least_squares(y1 ~ cumsum(x)), "order of the rows")
  expect_refusal(predict(fit, study()[1:20, ]), "depends on the other rows")
})

test_that("a transform sees just the rows that the fit uses", {
  data <- study()
  data$z[1:9] <- NA
  data$age[20:22] <- NA
  data$week[30] <- NA
  data[40:44, c("y1", "y2")] <- NA
  data$y1[50:60] <- NA
  fit <- least_squares(scale(y1) + y2 ~ poly(age, 2) + scale(x) + z, data)
  used <- data[-c(1:9, 20:22, 30, 40:44), ]
  expect_identical(nobs(fit), nrow(used))
  expect_same_numbers(coef(fit)[, "y2"], coef(lm(y2 ~ poly(age, 2) + scale(x) + z, used)))
  expect_same_numbers(na.omit((fitted(fit) + residuals(fit))[[1]]), na.omit(scale(used$y1)))
  expect_refusal(least_squares(y2 ~ scale(x) + z, data[-30, ], missing = "raise"), "'z' is missing in 9 rows")
})

test_that("a value that a transform makes undefined is an error, not a lost row", {
  expect_refusal(suppressWarnings(fit_study(y1 ~ log(x))), "'log(x)' is infinite, undefined")
  expect_refusal(fit_study(y1 ~ cut(x, c(0, 1, 9))), "is infinite, undefined")
  blanks <- y1 ~ scale(z) + ifelse(x > 2, "", ifelse(x > 0, "a", "b"))
  expect_refusal(suppressWarnings(fit_study(blanks)), "Set it to NA first")
})

test_that("new data need only the selected terms, and a gap gives NA", {
  fit <- fit_study(y1 + y2 ~ tv(scale(x)) + tv(exp(z / 4)))
  expect_identical(selected_terms(fit), "scale(x)")
  new <- data.frame(week = c(2, 7, NA), x = c(1, NA, 1), row.names = c("a", "b", "c"))
  expect_identical(is.na(predict(fit, new)$y1), c(FALSE, TRUE, TRUE))
  expect_identical(row.names(predict(fit, new)), c("a", "b", "c"))
  expect_identical(predict(fit, data.frame(week = 1, x = NA))$y2, NA_real_)
  expect_identical(dim(predict(fit, new[0, ])), c(0L, 2L))
  expect_refusal(predict(fit, new["week"]), "no column 'x'")
  expect_refusal(predict(fit, list(week = 9, x = 1)), "outside the fitted range")
  expect_same_numbers(predict(fit, list(week = 9, x = 1), extrapolate = TRUE), predict(fit, list(week = 8, x = 1)))
  expect_refusal(predict(fit, data = new), "other rows are newdata")
})

test_that("a baseline table is the same as its columns repeated", {
  data <- study()
  subjects <- data[data$week == 1, c("id", "age", "arm")][40:1, ]
  visits <- data[c("id", "week", "x", "y2")]
  formula <- y2 ~ poly(age, 2) + I(x * age) + arm
  joined <- fit_study(formula, visits, baseline = subjects)
  expect_equal(coef(joined), coef(fit_study(formula, data)), tolerance = 1e-8)
  expect_same_numbers(predict(joined, visits[7:10, ], subjects), fitted(joined)[7:10])
  expect_identical(is.na(unname(predict(joined, visits[8:9, ], subjects[-40, ]))), c(TRUE, FALSE))
  expect_identical(selected_terms(fit_study(y2 ~ tv(.), visits, baseline = subjects)), c("x", "age"))
})
