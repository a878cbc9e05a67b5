test_that("a product with time has lm's rows and numbers, and is accepted beside a free intercept", {
  for (formula in c(y2 ~ arm * week, y2 ~ arm * factor(week), y2 ~ arm * I(week > 4))) {
    peer <- coef(lm(formula, study()))
    expect_same_numbers(sort(coef(one_outcome(least_squares(formula)))), sort(peer))
    expect_same_numbers(fitted(least_squares(formula)), fitted(lm(formula, study())))
    expect_length(grep(":", names(coef(one_outcome(fit_study(formula))))), length(grep(":", names(peer))))
  }
})

test_that("probability weights weigh the estimates and the means, in any unit", {
  data <- transform(study(), w = exp(z / 2) * (1 + (age > 50)))
  fit <- least_squares(y2 ~ arm + age, data, probability_weights = "w")
  peer <- lm(y2 ~ arm + age, data, weights = w)
  expect_same_numbers(coef(fit), coef(peer))
  expect_equal(weights(fit), data$w)
  average <- data.frame(arm = levels(data$arm), age = weighted.mean(data$age, data$w))
  expect_same_numbers(marginal_means(fit, "arm", times = 3)$estimate, predict(peer, average))
  scaled <- least_squares(y2 ~ arm + age, transform(data, w = 1000 * w), probability_weights = ~w)
  expect_same_numbers(vcov(scaled), vcov(fit))
  expect_refusal(fit_study(y2 ~ arm, data, probability_weights = "w", cov_type = "model"), 'cov_type = "model"')
})

test_that("means average over the classes of a threshold, and the fit keeps none of its values", {
  data <- transform(study(), income = 50000 + 37 * round(1000 * (age - 50)))
  fit <- least_squares(y2 ~ arm + I(income > 50000) + factor(income > 9000):x, data)
  classes <- transform(data, rich = factor(income > 50000), poor = factor(income > 9000))
  peer <- least_squares(y2 ~ arm + rich + poor:x, classes)
  expect_same_numbers(marginal_means(fit, "arm", times = 3)$estimate, marginal_means(peer, "arm", times = 3)$estimate)
  path <- tempfile(fileext = ".ajl")
  writeBin(fit$stored, path)
  document <- readLines(unzip(path, "model.json", exdir = tempfile()), warn = FALSE)
  is_held <- vapply(unique(data$income), function(value) any(grepl(format(value), document, fixed = TRUE)), NA)
  expect_lte(sum(is_held), 3) # the quartiles
})

test_that("a history needs the clusters where labels repeat between them", {
  data <- transform(study(), centre = (id - 1) %/% 4, id = (id - 1) %% 4)
  fit <- suppressWarnings(fit_study(y2 ~ age, data, clusters = "centre"))
  own <- data[data$centre == 3, setdiff(names(data), "centre")]
  expect_refusal(predict(fit, own[own$week == 8, ], history = own[own$week < 8, ]), "centre")
})
