test_that("NA stays missing in every type of column", {
  data <- study()
  data$flag <- data$z > 0
  data$word <- ifelse(data$x > 0, "high", "other")
  data$date <- as.Date("2021-03-01") + 7 * data$week
  for (name in c("site", "flag", "word", "arm", "z", "date", "id")) {
    gappy <- data
    gappy[[name]][c(2, 50, 51)] <- NA
    fit <- ajl(y1 ~ tv(1, shape = "constant") + site + flag + word + arm + z, gappy, time = "date", groups = "id",
               cov_struct = "independence")
    expect_identical(which(is.na(unname(fitted(fit)))), c(2L, 50L, 51L))
    expect_same_numbers(coef(fit), coef(lm(y1 ~ site + flag + word + arm + z, data[-c(2, 50, 51), ])))
  }
})

test_that("the text NA is a level, not a gap", {
  data <- transform(study(), region = ifelse(x > 0, "NA", "EU"))
  expect_identical(nobs(suppressWarnings(least_squares(y1 ~ region, data))), 320L)
})

test_that("a missing outcome costs its cell, and the data are left alone", {
  data <- study()
  data$y1 <- as.integer(round(10 * data$y1))
  data$y1[1:5] <- NA
  before <- serialize(data, NULL)
  fit <- least_squares(log(y1) + y2 ~ x, data)
  expect_identical(colSums(is.na(residuals(fit))), c("log(y1)" = 5, y2 = 0))
  expect_same_numbers(coef(fit), cbind(coef(lm(log(y1) ~ x, data)), coef(lm(y2 ~ x, data))))
  expect_identical(serialize(data, NULL), before)
})

test_that("a factor keeps its order, and stays a factor whatever its levels look like", {
  data <- study()
  expect_identical(names(coef(least_squares(y1 ~ arm))), c("Intercept", "arm[T.low]", "arm[T.high]"))
  expect_identical(names(coef(least_squares(y1 ~ C(site))))[-1], c("C(site)[T.20]", "C(site)[T.30]"))
  data$ward <- factor(rep_len(60:1, 320), 60:1)
  expect_identical(names(coef(least_squares(y1 ~ ward, data)))[-1], paste0("ward[T.", 59:1, "]"))
})

test_that("results speak in the time column's own type and zone", {
  data <- study()
  clocks <- list(
    as.Date("1969-12-28") + 0:8,
    as.POSIXct("2021-03-27 22:00", tz = "Europe/Berlin") + 3600 * 0:8,
    as.difftime(0:8, units = "days")
  )
  for (clock in clocks) {
    data$when <- clock[data$week + 1]
    fit <- ajl(y1 ~ tv(x), data, time = "when", groups = "id")
    expect_equal(changepoints(fit)$time, mean(clock[5:6]), tolerance = 1e-12)
    expect_equal(conf_band(fit, "x", times = clock[c(3, 8)])$time, clock[c(3, 8)], tolerance = 1e-12)
    expect_same_numbers(predict(fit, data[9:16, ]), fitted(fit)[9:16])
    given <- ajl(y1 ~ tv(x, shape = "step", breaks = clock[6]), data, time = "when", groups = "id")
    expect_equal(changepoints(given)$time, clock[6], tolerance = 1e-12)
    expect_refusal(conf_band(fit, "x", times = 3), "holds numbers")
  }
})

test_that("the same moment in another zone, or as POSIXlt, predicts the same", {
  data <- study()
  data$when <- as.POSIXct("2021-06-01", tz = "Asia/Tokyo") + 3600 * data$week
  fit <- ajl(y1 ~ tv(x), data, time = "when", groups = "id")
  data$when <- as.POSIXlt(data$when, tz = "America/Lima")
  expect_same_numbers(predict(fit, data), fitted(fit))
})

test_that("a tibble gives the same fit, and plain data frames", {
  skip_if_not_installed("tibble")
  fit <- fit_study(y1 ~ log(age) + tv(x), tibble::as_tibble(study()))
  expect_identical(coef(fit), coef(fit_study(y1 ~ log(age) + tv(x))))
  expect_identical(class(predict(fit, tibble::as_tibble(study()), interval = "confidence")), "data.frame")
})

test_that("text outside ASCII survives in any encoding", {
  data <- study()
  data$town <- iconv(ifelse(data$z > 0, "Z\u00fcrich", "Gen\u00e8ve"), "UTF-8", "latin1")
  names(data)[names(data) == "y1"] <- "\u03b2"
  fit <- least_squares(as.formula(call("~", as.name("\u03b2"), quote(town))), data)
  expect_identical(list(names(coef(fit)), fit$outcomes), list(c("Intercept", "town[T.Z\u00fcrich]"), "\u03b2"))
  expect_same_numbers(predict(fit, transform(data, town = enc2utf8(town))), fitted(fit))
  Encoding(data$town) <- "UTF-8"
  expect_refusal(fit_study(y2 ~ town, data), "not valid in its encoding")
})

test_that("an odd column matters only if it is used", {
  data <- study()
  data$notes <- I(as.list(1:320))
  expect_identical(selected_terms(fit_study(y1 ~ tv(x), data)), "x")
  expect_refusal(fit_study(y1 ~ tv(.), data), "'notes' holds lists")
  expect_refusal(fit_study(y1 ~ x, cbind(data, x = 1)), "more than one column named 'x'")
  expect_refusal(fit_study(y1 ~ x, as.matrix(study())), "must be a data frame")
  expect_refusal(fit_study(y1 ~ log(age), data[0, ]), "no rows")
})
