test_that("SPSS's declared missing codes are missing, as outcomes, covariates and in expressions", {
  plain <- spss <- study()
  plain$x[1:3] <- plain$y1[9] <- NA
  spss$x <- haven::labelled_spss(replace(spss$x, 1:3, -99), c(refused = -99), na_values = -99)
  spss$y1 <- haven::labelled_spss(replace(spss$y1, 9, 997), na_range = c(990, 999))
  expect_same_numbers(coef(least_squares(y1 ~ x, spss)), coef(lm(y1 ~ x, plain)))
  expect_same_numbers(coef(least_squares(y1 ~ exp(as.numeric(x)), spss)), coef(lm(y1 ~ exp(x), plain)))
  expect_identical(is.na(unname(predict(least_squares(y1 ~ x, spss), spss[3:4, ]))), c(TRUE, FALSE))
})

test_that("a class that R has no methods for still has its codes declared missing", {
  plain <- coded <- study()
  plain$x[1:3] <- NA
  coded$x <- structure(replace(coded$x, 1:3, -99), na_values = -99, class = "unloaded")
  expect_same_numbers(coef(least_squares(y1 ~ x, coded)), coef(lm(y1 ~ x, plain)))
})

test_that("durations of every class are in days", {
  visits <- study()
  formula <- y1 ~ tv(1, shape = "linear") + x
  expected <- coef(fit_study(formula, transform(visits, week = week / 24)))
  for (hours in list(hms::hms(hours = visits$week), lubridate::minutes(30) + lubridate::hours(visits$week),
                     I(as.difftime(visits$week, units = "hours")))) {
    visits$week <- hours
    expect_same_numbers(coef(fit_study(formula, visits)), expected)
  }
  visits$week <- lubridate::interval(as.Date("2020-01-01"), as.Date("2020-01-01") + study()$week)
  expect_refusal(fit_study(formula, visits), "'Interval'")
})

test_that("new data in other units are converted", {
  visits <- study()
  visits$x <- units::set_units(visits$x, "kg")
  fit <- least_squares(y1 ~ x, visits)
  visits$x <- units::set_units(visits$x, "g")
  expect_same_numbers(predict(fit, visits), fitted(fit))
})

test_that("an ordered factor is a time", {
  visits <- transform(study(), week = ordered(letters[9 - week], letters[8:1]))
  expect_warning(fit <- fit_study(y1 ~ tv(x), visits), "position of each level")
  expect_identical(changepoints(fit)$time, 4.5)
})

test_that("each value of a logical has its slope", {
  visits <- transform(study(), late = week > 4)
  expect_same_numbers(coef(least_squares(y1 ~ late:x, visits)), coef(lm(y1 ~ late:x, visits)))
  expect_same_numbers(coef(least_squares(y1 ~ I(z > 0) / x, visits)), coef(lm(y1 ~ I(z > 0) / x, visits)))
})

test_that("an expression that depends on the order of the rows is warned of", {
  for (formula in c(y1 ~ dplyr::lag(x, default = 0), y1 ~ cumsum(x), I(y1 - y1[1]) ~ x, y1 ~ I(x * (site[1] + z)),
                    y1 ~ tv(ave(z, id, FUN = cumsum)), y1 ~ factor(site, levels = unique(site)))) {
    expect_warning(least_squares(formula), "order of the rows", class = "ajlstat_warning")
  }
  expect_silent(least_squares(y1 ~ poly(x, 2) + rank(z) + factor(site) + I(age - mean(age)) + ave(z, id)))
})

test_that("sorting a table in place after the fit moves no fitted value", {
  visits <- data.table::as.data.table(study())
  fit <- least_squares(y1 ~ x, visits)
  data.table::setorderv(visits, "x")
  rows <- generics::augment(fit)
  expect_same_numbers(rows$.fitted, predict(lm(y1 ~ x, visits), rows))
  expect_refusal(generics::augment(fit, data = visits), "not in the order that was fitted")
})

test_that("times in a zone of a fixed offset keep their clock", {
  for (zone in c("UTC+02:00", "GMT-5", "Asia/Kolkata")) {
    visits <- transform(study(), week = as.POSIXct("2020-01-01 09:00", tz = zone) + 7200 * week)
    fit <- fit_study(y1 ~ tv(x), visits)
    expect_identical(format(changepoints(fit)$time, "%H:%M"), "18:00")
    expect_match(paste(capture.output(summary(fit)), collapse = " "), "2020-01-01 18:00", fixed = TRUE)
  }
})
