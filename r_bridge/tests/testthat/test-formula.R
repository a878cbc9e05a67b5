labels_of <- function(fit) summary(fit)$terms$term[-1]

test_that("outcomes may be bound, added or named", {
  bound <- fit_study(cbind(log(y1), y2) ~ tv(x))
  expect_identical(colnames(coef(bound)), c("log(y1)", "y2"))
  expect_identical(coef(fit_study(log(y1) + y2 ~ tv(x))), coef(bound))
  expect_identical(coef(fit_study("log(y1) + y2 ~ tv(x)")), coef(bound))
  named <- fit_study(cbind(y1 = log(y1), second = y2) ~ tv(x))
  expect_identical(colnames(coef(named)), c("y1", "second"))
  expect_same_numbers(coef(named), coef(bound))
})

test_that("algebra expands as R's does", {
  expect_identical(labels_of(fit_study(y1 ~ tv(x * z))), c("x", "z", "x:z"))
  expect_identical(labels_of(fit_study(y1 ~ (x + z + age)^2 - x:z)), c("x", "z", "age", "x:age", "z:age"))
  expect_identical(labels_of(fit_study(y1 ~ arm / log(age))), c("arm", "arm:log(age)"))
  expect_identical(labels_of(fit_study(y1 ~ z + tv(x + age - z))), c("z", "x", "age"))
  expect_identical(labels_of(fit_study(y1 ~ 1)), character())
  expect_same_numbers(fitted(least_squares(y1 ~ arm * x + z %in% arm)), fitted(lm(y1 ~ arm * x + z %in% arm, study())))
})

test_that("the dot is every column that has no other use", {
  expect_identical(labels_of(fit_study(log(y1) + y2 ~ tv(.))), c("x", "z", "age", "arm", "site"))
  expect_identical(labels_of(fit_study(y1 + y2 ~ log(age) + tv(. - z) - site)), c("log(age)", "x", "arm"))
  expect_identical(labels_of(fit_study(y1 + y2 ~ tv(. + x), weights = "age")), c("x", "z", "arm", "site"))
  expect_identical(labels_of(fit_study(y1 ~ .^2, study()[c("id", "week", "y1", "x", "z")])), c("x", "z", "x:z"))
  expect_identical(labels_of(fit_study(y1 + y2 ~ arm + log(age) + site + .:arm))[-(1:3)], c("x:arm", "z:arm"))
})

test_that("options are R values from the caller", {
  known <- c(2.5, 6)
  fit <- fit_study(y1 ~ tv(x, shape = "step", breaks = known, select = FALSE) + tv(z, df = 2 + 2, select = FALSE))
  expect_setequal(changepoints(fit)$time, known)
  expect_identical(summary(fit)$terms$n_params[-1], c(3L, 4L))
  expect_identical(selected_terms(fit_study(y1 ~ z + tv(z) + tv(age, select = TRUE))), "z")
})

test_that("a formula of 2,000 terms survives", {
  set.seed(2)
  names <- paste0("gene.", 1:2000)
  data <- cbind(study(), matrix(rnorm(320 * 2000), 320, dimnames = list(NULL, names)))
  data$y1 <- data$y1 + 3 * data$gene.1999
  inside <- fit_study(as.formula(paste0("y1 ~ tv(x + ", paste(names, collapse = " + "), ")")), data)
  expect_identical(labels_of(inside), c("x", names))
  expect_identical(selected_terms(inside), c("x", "gene.1999"))
  apart <- fit_study(reformulate(paste0("tv(", c("x", names), ")"), "y1"), data)
  expect_identical(coef(apart), coef(inside))
})

test_that("a column's name is never run", {
  data <- study()
  odd <- c("stop('run')", "__import__('os').abort()", "a` + `b", "bmi.z", "tv(x)", "gr\u00f6\u00dfe \u4f53\u91cd")
  data[odd] <- matrix(rnorm(320 * 6), 320)
  fit <- least_squares(y1 ~ ., data[c("id", "week", "y1", odd)])
  expect_identical(selected_terms(fit), odd)
  expect_same_numbers(predict(fit, data), fitted(lm(data$y1 ~ as.matrix(data[odd]))))
  expect_identical(selected_terms(fit_study(y1 ~ `stop('run')` + exp(`a\` + \`b`), data))[1], "stop('run')")
})

test_that("what R would misread is refused by name", {
  data <- study()
  data$`log(age)` <- data$z
  outside <- data$x
  expect_refusal(fit_study(y1 ~ x^2), "I(x^2)")
  expect_refusal(fit_study(y1 - y2 ~ x), "joined by '+'")
  expect_refusal(fit_study(~x), "needs outcomes")
  expect_refusal(fit_study(y1 ~ x - 1), "always in the model")
  expect_refusal(fit_study(y1 ~ arm:tv(x)), "must stand alone")
  expect_refusal(fit_study(y1 ~ tv(x, z)), "joined with '+'")
  expect_refusal(fit_study(y1 ~ x + (1 | id)), "groups =")
  expect_refusal(fit_study(y1 ~ tv(offset(z))), "an offset has no coefficient")
  expect_refusal(fit_study(log(y1) ~ y1), "uses an outcome")
  expect_refusal(fit_study(y1 ~ log(agee)), "Did you mean 'age'?")
  expect_refusal(fit_study(y1 ~ I(z * outside)), "'outside' in 'I(z * outside)' is not a column")
  expect_refusal(fit_study(y1 ~ log(data$age)), "is not a column")
  expect_refusal(fit_study(y1 ~ ifelse(is.na(x), 0, x)), "tests for NA")
  expect_refusal(fit_study(y1 ~ diff(x)), "one value a row")
  expect_refusal(fit_study(y1 ~ C(arm, contr.sum)), "contrasts of its own")
  expect_refusal(fit_study(factor(site) ~ x), "should hold numbers")
  expect_refusal(fit_study(y1 ~ `log(age)` + log(age), data), "two different things")
  expect_refusal(fit_study(as.formula(paste0("y1 ~ (", paste0("v", 1:40, collapse = "+"), ")^5"))), "past the limit")
  expect_refusal(ajl(y1 ~ x, data, time = week + 1, groups = "id"), "time must name one column")
})
