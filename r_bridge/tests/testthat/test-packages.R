# Eight subjects, so that a t test and a z test are far apart.
# nolint start: object_usage_linter.
few <- function() {
  data <- study()[1:64, ]
  data$arm <- as.ordered(data$arm)
  fit_study(y1 + y2 ~ tv(1, shape = "linear") + arm + x, data, cov_struct = "exchangeable")
}
# nolint end

trial <- function(...) fit_study(y1 + y2 ~ log(age) + tv(arm, shape = "linear", select = FALSE) + factor(site), ...)

test_that("emmeans gives our means and differences, with time and outcome in its grid", {
  skip_if_not_installed("emmeans")
  fit <- trial()
  means <- emmeans::emmeans(fit, ~ arm | week + outcome, at = list(week = c(2, 8)), weights = "proportional")
  found <- merge(as.data.frame(means), marginal_means(fit, "arm", c(2, 8)),
                 by.x = c("arm", "week", "outcome"), by.y = c("arm", "time", "outcome"))
  expect_identical(nrow(found), 12L)
  expect_same_numbers(found[c("emmean", "SE", "lower.CL")], found[c("estimate", "se", "lower")])
  means <- emmeans::emmeans(one_outcome(fit, "y2"), ~arm, at = list(week = 8))
  found <- summary(contrast(means, "trt.vs.ctrl", adjust = "none"))
  ours <- mean_differences(one_outcome(fit, "y2"), "arm", 8)
  expect_same_numbers(as.data.frame(found)[c("estimate", "SE", "p.value")], ours[c("estimate", "se", "pvalue")])
  expect_identical(emmeans::contrast(fit, "log(age)", at = 2), contrast(fit, "log(age)", at = 2))
  saved <- unserialize(serialize(fit, NULL))
  expect_error(emmeans::emmeans(saved, ~arm), "keep_data")
  expect_equal(summary(emmeans::emmeans(saved, ~arm, data = study())), summary(emmeans::emmeans(fit, ~arm)))
})

test_that("emmeans has the errors of our bands where the shapes were searched for", {
  skip_if_not_installed("emmeans")
  fit <- one_outcome(fit_study(y1 + y2 ~ tv(x + age)), "y2")
  found <- as.data.frame(emmeans::emmeans(fit, ~week, at = list(week = c(1, 7), x = 1)))
  ours <- marginal_means(fit, times = c(1, 7), at = list(x = 1))
  expect_same_numbers(found[c("emmean", "SE", "upper.CL")], ours[c("estimate", "se", "upper")])
})

test_that("emmeans knows a transformed outcome, and which effects change with time", {
  skip_if_not_installed("emmeans")
  fit <- fit_study(log(y1) ~ tv(1 + arm, shape = "linear", select = FALSE))
  found <- as.data.frame(emmeans::emmeans(fit, ~ arm | week, at = list(week = 3), type = "response"))
  expect_equal(found$response, exp(marginal_means(fit, "arm", 3)$estimate))
  expect_identical(emmeans::joint_tests(fit)$`model term`, c("arm", "week", "arm:week"))
})

test_that("emmeans has a level for each visit, and a link's inverse", {
  skip_if_not_installed("emmeans")
  data <- study()[study()$week <= 3, ]
  data$count <- rpois(120, data$age / 10)
  fit <- fit_study(count ~ tv(1, shape = "visits") + arm + offset(log(age)), data, family = poisson)
  found <- as.data.frame(emmeans::emmeans(fit, ~ week | arm, type = "response", offset = 0))
  expect_same_numbers(found[c("rate", "lower.CL")], marginal_means(fit, "arm")[c("estimate", "lower")])
})

test_that("lmtest, car and multcomp test on the fit's degrees of freedom", {
  for (package in c("lmtest", "car", "multcomp")) skip_if_not_installed(package)
  fit <- few()
  view <- one_outcome(fit, "y2")
  ours <- summary(view)$params
  x <- ours[ours$term == "x", ]
  expect_same_numbers(lmtest::coeftest(fit)[, 4], summary(fit)$params$p.value)
  expect_identical(lmtest::coefci(view), confint(view))
  expect_equal(car::linearHypothesis(fit, "y2:x = 0")[2, "Pr(>F)"], x$p.value)
  arms <- c("arm[T.low]", "arm[T.high]")
  plain <- one_outcome(least_squares(y1 ~ arm, cov_type = "model"))
  expect_equal(car::linearHypothesis(plain, arms)[2, "Pr(>F)"], anova(lm(y1 ~ arm, study()))["arm", "Pr(>F)"])
  both <- car::linearHypothesis(fit, c("y1:x = 1", "y2:x"))[2, ]
  apart <- coef(fit)["x", ] - 1:0
  squares <- drop(apart %*% solve(vcov(fit)[c("y1:x", "y2:x"), c("y1:x", "y2:x")], apart))
  expect_equal(both$F, squares / 2 * both$Res.Df / (both$Res.Df + 1))
  expect_lt(both$Res.Df, 8)
  tested <- summary(multcomp::glht(view, "x = 0"))
  expect_equal(tested$test$pvalues, 2 * pt(-abs(x$statistic), floor(x$df)), ignore_attr = TRUE)
  pairs <- multcomp::glht(view, multcomp::mcp(arm = "Tukey"))
  ours <- mean_differences(view, "arm", 1, pairwise = TRUE)
  expect_same_numbers(cbind(coef(pairs), sqrt(diag(vcov(pairs)))), ours[c("estimate", "se")])
})

test_that("mice pools each outcome apart, on degrees of freedom by subject", {
  skip_if_not_installed("mice")
  data <- study()[c("id", "week", "x", "z", "y1", "y2")]
  data$x[seq(5, 320, 9)] <- NA
  imputed <- mice::mice(data, 3, printFlag = FALSE, seed = 1)
  fits <- with(imputed, ajl(y1 + y2 ~ tv(1, shape = "linear") + x, time = week, groups = id))
  pooled <- mice::pool(fits)$pooled
  own <- pooled[pooled$term == "x", ]
  expect_identical(as.character(own$y.level), c("y1", "y2"))
  expect_same_numbers(own$estimate, rowMeans(sapply(fits$analyses, function(fit) coef(fit)["x", ])))
  expect_equal(own$dfcom, c(39, 39))
})

test_that("pool_fits pools a mira as mice does, and curves at given times", {
  skip_if_not_installed("mice")
  data <- study()[c("id", "week", "arm", "x", "z", "y1")]
  data$x[seq(5, 320, 9)] <- NA
  imputed <- mice::mice(data, 3, printFlag = FALSE, seed = 1)
  fits <- with(imputed, ajl(y1 ~ tv(z) + tv(arm, select = FALSE) + poly(x, 2), time = week, groups = id))
  pooled <- unserialize(serialize(pool_fits(fits), NULL))
  each <- sapply(fits$analyses, function(fit) unlist(marginal_means(fit, "arm", 2)[1, c("estimate", "se")]))
  rubin <- mice::pool.scalar(each[1, ], each[2, ]^2)
  expect_same_numbers(marginal_means(pooled, "arm", 2)[1, c("estimate", "se")], c(rubin$qbar, sqrt(rubin$t)))
  band <- conf_band(pooled, "arm", 2)
  expect_same_numbers(mean_differences(pooled, "arm", 2)$upper, band$upper)
  expect_same_numbers(contrast(pooled, band$column[1], 2)$upper, band$upper[1])
  expect_identical(names(coef(pooled)), rownames(confint(pooled)))
  expect_output(print(pooled), "Pooled AJL Results")
  expect_error(conf_band(pooled, simultaneous = TRUE), "pointwise")
  expect_error(pool_fits(fits$analyses[[1]]), "two or more fits")
})

test_that("gaps in candidates are filled, and outcomes' levels correlate", {
  data <- study()
  data$x[seq(5, 320, 9)] <- NA
  data$arm[data$id == 3] <- NA
  fit <- fit_study(y1 + y2 ~ tv(scale(x) + arm + z), data)
  expect_identical(nobs(fit), nrow(data))
  expect_false(anyNA(fitted(fit)))
  expect_match(summary(fit)$text, "Filled 44 missing values")
  expect_lt(nobs(suppressWarnings(fit_study(y1 ~ tv(scale(x)), data, missing = "drop"))), nrow(data))
  data[c("y1", "y2")] <- data[c("y1", "y2")] + data$id %% 5
  between <- summary(fit_study(y1 + y2 ~ x, na.omit(data)))$working_covariance$between_outcomes
  expect_gt(between["y1:level", "y2:level"], 0.5)
})

test_that("tidy exponentiates", {
  skip_if_not_installed("generics")
  fit <- fit_study(I(y1 > 10) ~ x, family = binomial)
  found <- generics::tidy(fit, conf.int = TRUE, exponentiate = TRUE)
  expect_same_numbers(found[c("estimate", "conf.low", "conf.high")], exp(cbind(coef(fit), confint(fit))))
})

test_that("autoplot draws what plot does, on dates too", {
  skip_if_not_installed("ggplot2")
  data <- study()
  data$week <- as.Date("2020-01-01") + 7 * data$week
  pdf(NULL)
  on.exit(dev.off())
  for (fit in list(fit_study(y1 + y2 ~ tv(x), data), fit_study(y1 ~ age, data))) {
    drawn <- ggplot2::autoplot(fit)
    expect_silent(print(drawn))
    expect_equal(drawn$data$estimate, plot(fit)$estimate)
  }
  expect_equal(ggplot2::autoplot(trial(), by = "arm")$data$lower, plot_means(trial(), "arm")$lower)
})

test_that("mcp() finds a factor's coefficients behind a penalised curve", {
  for (package in c("multcomp", "survival")) skip_if_not_installed(package)
  fit <- ajl(albumin ~ sex + age, survival::pbcseq, time = day, groups = id, subset = id < 80)
  expect_identical(attr(model.matrix(fit), "assign"), c(integer(length(coef(fit)) - 2), 1:2))
  expect_same_numbers(coef(multcomp::glht(fit, multcomp::mcp(sex = "Tukey"))), coef(fit)["sex[T.f]"])
})

test_that("Anova(), waldtest() and the intervals of coeftest() are the fit's own", {
  for (package in c("lmtest", "car")) skip_if_not_installed(package)
  fit <- few()
  expect_identical(confint(lmtest::coeftest(fit), level = 0.9), confint(fit, level = 0.9))
  expect_identical(car::Anova(fit), anova(fit))
  fits <- list(least_squares(y1 ~ x), least_squares(y1 ~ x + arm))
  expect_identical(do.call(lmtest::waldtest, fits), do.call(anova, fits))
  expect_warning(lmtest::waldtest(fits[[1]], fits[[2]], test = "Chisq"), "'Chisq' is not used")
  expect_refusal(lmtest::waldtest(fit, "x"), "two fits")
})

test_that("emmeans takes learnt transforms, quoted levels, weights and dates", {
  for (package in c("emmeans", "splines")) skip_if_not_installed(package)
  data <- transform(study(), w = 1 + 4 * (site == 10))
  formula <- y2 ~ relevel(arm, "low") + poly(age, 2) + splines::ns(x, 3) + factor(site)
  fit <- least_squares(formula, data, weights = w)
  found <- as.data.frame(emmeans::emmeans(fit, ~arm, weights = "proportional"))
  ours <- marginal_means(fit, "arm", 1)
  expect_same_numbers(found[c("emmean", "SE")], ours[match(found$arm, ours$arm), c("estimate", "se")])

  days <- data$week
  for (week in list(.Date(18000 + days), .POSIXct(86400 * days, "Asia/Tokyo"), as.difftime(days, units = "weeks"))) {
    data$week <- week
    fit <- fit_study(y1 ~ tv(1, shape = "linear") + arm, data)
    expect_equal(summary(emmeans::emmeans(fit, ~arm))$emmean, marginal_means(fit, "arm", mean(week))$estimate)
  }
})
