# What users of other models type. Each call gives what it gives for them, or stops and names the alternative.
# nolint start: object_usage_linter.

peers <- c("broom", "car", "emmeans", "geepack", "lme4", "lmtest", "multcomp", "nlme", "sandwich")

# The same bare numbers, in the same shape.
expect_agreement <- function(calls, ours, theirs, tolerance) {
  scope <- parent.frame()
  bare <- function(x) if (NCOL(x) > 1) matrix(as.matrix(x), NROW(x)) else as.vector(x)
  for (call in calls) {
    values <- lapply(list(ours, theirs), function(fit) bare(suppressMessages(eval(call, list(fit = fit), scope))))
    expect_equal(values[[1]], values[[2]], tolerance = tolerance, label = deparse1(call))
  }
}

# Unequal groups, so that the types of test differ.
unbalanced <- function() {
  data <- study()[study()$id != 3, ]
  data$sex <- factor(ifelse(data$id %% 4 == 0, "m", "f"))
  data$y <- data$y2 + rnorm(40)[data$id] + (data$sex == "m") * as.integer(data$arm) / 2
  data
}

test_that("calls on a mixed model agree with gls() and lmer()", {
  for (package in peers) skip_if_not_installed(package)
  data <- unbalanced()
  ours <- ajl(y ~ tv(1, shape = "constant") + z + age + arm, data, time = week, groups = id,
              cov_struct = "exchangeable", cov_type = "model")
  with_both <- alist(
    vcov(fit), nobs(fit), lmtest::coeftest(fit)[, 1:3],
    summary(emmeans::emmeans(fit, "arm", data = data))[c("emmean", "SE")],
    summary(pairs(emmeans::emmeans(fit, "arm", data = data)))[c("estimate", "SE")]
  )
  with_gls <- alist(
    coef(fit), fitted(fit), residuals(fit), resid(fit, type = "response"), predict(fit), sigma(fit),
    predict(fit, data[1:5, ]),
    coef(summary(fit))[, 1:3], confint.default(fit), AIC(fit) + 2 * logLik(fit), all.vars(formula(fit))[1],
    coef(update(fit, . ~ . - z)), coef(update(fit, data = data[-1, ])),
    coef(multcomp::glht(fit, diag(5)[2:3, ])),
    car::deltaMethod(fit, "z / age")[1:2], car::Anova(fit)[1:2, "Df"], lmtest::coefci(fit, df = Inf),
    lmtest::coeftest(fit, df = Inf)[, 4], lmtest::coeftest(fit, 4 * vcov(fit))[, 2]
  )
  gls <- do.call(nlme::gls, list(y ~ z + age + arm, data, nlme::corCompSymm(form = ~ 1 | id)))
  gls$call[[1]] <- quote(nlme::gls)
  expect_agreement(c(with_both, with_gls), ours, gls, 1e-4)
  with_lmer <- alist(
    nlme::fixef(fit), model.matrix(fit), predict(fit, data[1:5, ], re.form = NA), predict(fit, re.form = ~0),
    nrow(model.frame(fit)), family(fit)$link, attr(terms(fit), "term.labels"), rownames(drop1(fit)),
    vcov(multcomp::glht(fit, multcomp::mcp(arm = "Tukey"))), confint(multcomp::glht(fit, "z = 0"))$confint[1],
    summary(emmeans::emtrends(fit, "arm", var = "z"))$z.trend
  )
  expect_agreement(c(with_both[-3], with_lmer), ours, lme4::lmer(y ~ z + age + arm + (1 | id), data), 1e-4)
})

test_that("calls on a model of counts agree with geeglm() and glm()", {
  for (package in peers) skip_if_not_installed(package)
  data <- transform(study(), w = 1 + site / 10, count = rpois(320, age / 10))
  ours <- ajl(count ~ tv(1, shape = "constant") + z + arm + offset(log(age)), data, time = week, groups = id,
              family = poisson, weights = w, cov_struct = "independence", cov_type = "CR0")
  with_gee <- alist(
    coef(fit), vcov(fit), fitted(fit), weights(fit), model.matrix(fit), coef(summary(fit))[, 1:2], family(fit)$family,
    predict(fit, data[1:5, ], type = "link"), predict(fit, data[1:5, ], type = "response"),
    residuals(fit, type = "response"),
    broom::tidy(fit)[c("estimate", "std.error")], broom::tidy(fit, exponentiate = TRUE)$estimate,
    summary(emmeans::emmeans(fit, "arm", type = "response", offset = 4))[c("rate", "SE")]
  )
  gee <- geepack::geeglm(count ~ z + arm + offset(log(age)), poisson, data, weights = w, id = id)
  expect_agreement(with_gee, ours, gee, 1e-6)
  with_glm <- alist(
    residuals(fit, type = "pearson"), residuals(fit, type = "deviance"), residuals(fit, type = "working"),
    deviance(fit), drop1(fit)$Deviance,
    predict(fit, data[1:5, ], type = "link", se.fit = TRUE)$se.fit,
    predict(fit, type = "response", se.fit = TRUE)$se.fit
  )
  glm <- glm(count ~ z + arm + offset(log(age)), quasipoisson, data, weights = w, epsilon = 1e-12)
  expect_agreement(with_glm, update(ours, cov_type = "model"), glm, 1e-5)
})

test_that("a call that a fit cannot serve names the alternative", {
  for (package in peers) skip_if_not_installed(package)
  fit <- fit_study(y1 ~ x + arm)
  remedies <- list(
    "cov_type" = alist(
      sandwich::vcovHC(fit), sandwich::vcovCL(fit), sandwich::sandwich(fit), sandwich::vcovBS(fit),
      lmtest::coeftest(fit, sandwich::vcovHC), car::Anova(fit, white.adjust = TRUE),
      car::linearHypothesis(fit, "x", vcov. = diag(2)), emmeans::emmeans(fit, "arm", vcov. = diag(2))
    ),
    "cross_validate()" = alist(hatvalues(fit), rstandard(fit), cooks.distance(fit), dffits(fit), car::outlierTest(fit)),
    "working_covariance" = alist(
      lmtest::dwtest(fit), lmtest::bptest(fit), car::durbinWatsonTest(fit), nlme::ranef(fit), lme4::VarCorr(fit),
      broom::tidy(fit, effects = "ran_pars")
    ),
    "tv()" = alist(step(fit, trace = 0), add1(fit, ~ . + z)),
    "bootstrap()" = alist(simulate(fit), car::Boot(fit)),
    "mean_differences()" = alist(TukeyHSD(fit), car::vif(fit)),
    "$fits" = alist(vcov(pool_fits(list(fit, fit))), fitted(pool_fits(list(fit, fit)))),
    "history" = alist(predict(fit, re.form = NULL)),
    "pearson" = alist(residuals(fit, type = "normalized")),
    "ajl()" = alist(anova(fit, lm(y1 ~ x, study())), lmtest::lrtest(fit))
  )
  for (remedy in names(remedies)) {
    for (call in remedies[[remedy]]) expect_error(eval(call), remedy, fixed = TRUE, label = deparse1(call))
  }
})

test_that("tests of types II and III are car's under sum contrasts, and emmeans' joint tests", {
  for (package in peers) skip_if_not_installed(package)
  data <- unbalanced()
  for (formula in c(y ~ sex * arm, y ~ sex * arm * z, y ~ I(x > 0) * arm + z)) {
    ours <- least_squares(formula, data, cov_type = "model")
    before <- options(contrasts = c("contr.sum", "contr.poly"))
    theirs <- lm(formula, data)
    options(before)
    for (type in 2:3) {
      found <- car::Anova(ours, type = type)
      expect_same_numbers(found[c("Df", "F", "Pr(>F)")], car::Anova(theirs, type = type)[rownames(found), -1])
    }
  }
  plants <- ajl(uptake ~ Type * Treatment, CO2, time = conc, groups = Plant)
  joint <- emmeans::joint_tests(plants)
  expect_equal(anova(plants)$F, joint$F.ratio[joint$`model term` != "conc"], tolerance = 1e-3)
  expect_identical(anova(plants), car::Anova(plants, type = 3))
  expect_false(anyNA(anova(fit_study(y ~ tv(sex * arm, select = FALSE), data))))
  expect_equal(anova(one_outcome(fit_study(y1 + y2 ~ x), "y2"))$Df, 1)
})

test_that("drop1() keeps the fit's own rows", {
  data <- transform(study(), z = replace(z, 1:40, NA))
  formula <- y1 ~ z + tv(arm, shape = "constant", select = FALSE)
  expect_warning(fit <- least_squares(formula, data, cov_type = "model"), "40 of 320")
  found <- drop1(fit)
  peer <- drop1(lm(y1 ~ z + arm, na.omit(data)), test = "F")
  expect_same_numbers(cbind(found$Deviance, diff(found$AIC)[1], found$`F value`),
                      cbind(peer$RSS, diff(peer$AIC)[1], peer$F))
  expect_equal(drop1(unserialize(serialize(fit, NULL)), ~ tv(arm), data = data)$Deviance, found$Deviance[-2])
  expect_identical(as.vector(na.action(fit)), 1:40)
})

test_that("lrtest() counts the coefficients that differ, beside a searched intercept", {
  for (package in peers) skip_if_not_installed(package)
  data <- unbalanced()
  smaller <- ajl(y ~ z, data, time = week, groups = id, cov_struct = "exchangeable")
  found <- lmtest::lrtest(smaller, update(smaller, . ~ . + sex))
  peer <- lme4::lmer(y ~ z + (1 | id), data, REML = FALSE)
  expect_equal(found$Chisq, lmtest::lrtest(peer, update(peer, . ~ . + sex))$Chisq, tolerance = 0.05)
  expect_identical(lmtest::lrtest(update(smaller, . ~ . + arm), smaller)$Df, c(NA, -2))
  expect_refusal(lmtest::lrtest(smaller, update(smaller, . ~ . + arm, cov_struct = "ar1")), "not nested")
  expect_refusal(lmtest::lrtest(smaller, update(smaller, . ~ arm)), "not nested")
})

test_that("vcov(), model.matrix() and predict() agree with the bands of searched curves, with gaps too", {
  data <- study()
  data$x[c(3, 50)] <- NA
  fit <- fit_study(y1 ~ tv(x), data)
  design <- model.matrix(fit)
  found <- predict(fit, se.fit = TRUE)
  expect_equal(found$fit, drop(design %*% coef(fit)))
  expect_equal(found$se.fit, sqrt(rowSums(design %*% vcov(fit) * design)))
  found <- predict(fit, data.frame(week = 1:8, x = 0), se.fit = TRUE)
  expect_same_numbers(cbind(found$fit, found$se.fit), conf_band(fit, "Intercept", 1:8)[c("estimate", "se")])
})

test_that("mice and emmeans pool no fits that chose their own terms or shapes", {
  for (package in c("mice", "emmeans")) skip_if_not_installed(package)
  tables <- lapply(1:3, function(i) transform(study(), z = z + rnorm(320)))
  fits <- function(formula) mice::as.mira(lapply(tables, fit_study, formula = formula))
  expect_refusal(mice::pool(fits(y1 ~ tv(z))), "pool_fits")
  forced <- fits(y1 ~ tv(z, select = FALSE))
  found <- summary(mice::pool(forced))
  expect_identical(as.character(found$term), c("Intercept", "z"))
  expect_same_numbers(found[c("estimate", "std.error")], coef(summary(pool_fits(forced)))[, 1:2])
  expect_error(emmeans::emmeans(forced, "week"), "pool_fits")
  lines <- fits(y1 ~ tv(1, shape = "linear") + arm + z)
  found <- summary(emmeans::emmeans(lines, "arm", at = list(week = 2, z = 0)))[c("emmean", "SE")]
  expect_same_numbers(found, marginal_means(pool_fits(lines), "arm", 2, list(z = 0))[c("estimate", "se")])
})

test_that("emmeans takes an exposure, a slope at each time, and each outcome's own scale", {
  skip_if_not_installed("emmeans")
  data <- transform(study(), days = 2, count = rpois(320, 8))
  counts <- fit_study(count + y1 ~ arm, data, family = list(count = poisson), exposure = days)
  expect_error(emmeans::emmeans(counts, "arm"), "one_outcome")
  found <- summary(emmeans::emmeans(one_outcome(counts, "count"), "arm", type = "response"))
  expect_equal(found$rate, 2 * marginal_means(one_outcome(counts, "count"), "arm", 4.5)$estimate)

  for (formula in c(weight ~ tv(1, shape = "smooth", df = 5), weight ~ tv(1, shape = "visits"))) {
    fit <- ajl(formula, ChickWeight, time = Time, groups = Chick)
    found <- summary(emmeans::emtrends(fit, "Time", var = "Time", at = list(Time = c(2, 10, 21))))
    expect_equal(found$Time.trend, conf_band(fit, times = c(2, 10, 21), derivative = 1)$estimate, tolerance = 0.01)
  }

  fit <- fit_study(log(y1) + count + y2 + log(count + 1) ~ arm, data, family = list(count = poisson))
  means <- emmeans::emmeans(fit, ~ arm | outcome, type = "response")
  for (outcome in fit$outcomes) {
    alone <- summary(emmeans::emmeans(one_outcome(fit, outcome), "arm", type = "response"))
    found <- as.data.frame(summary(means))
    expect_same_numbers(found[found$outcome == outcome, -(1:2)], as.data.frame(alone)[-1])
  }
  expect_error(summary(emmeans::emmeans(fit, "arm", type = "response")), "one_outcome")
})

test_that("text has the levels of factor() in the locale, and a saved fit keeps them", {
  data <- transform(study(), ill = ifelse(y1 > 10, "Yes", "no"), ward = c("a", "B", "c")[id %% 3 + 1])
  in_order <- function(locale, code) {
    icuSetCollate(locale = locale)
    on.exit(icuSetCollate(locale = "ASCII"))
    code
  }
  formula <- ill ~ ward + ifelse(z > 0, "Up", "down")
  fit <- in_order("en", least_squares(formula, data, family = binomial))
  peer <- in_order("en", glm(update(formula, factor(.) ~ .), binomial, data, epsilon = 1e-14))
  expect_same_numbers(coef(fit), coef(peer))
  expect_identical(names(coef(fit))[2:3], c("ward[T.B]", "ward[T.c]"))
  expect_identical(names(coef(in_order("ASCII", least_squares(formula, data, family = binomial))))[2], "ward[T.a]")
  expect_equal(in_order("ASCII", residuals(unserialize(serialize(fit, NULL)), data = data)), residuals(fit))
})

test_that("mgcv's families with a parameter to estimate are refused", {
  for (package in c("MASS", "mgcv")) skip_if_not_installed(package)
  data <- transform(study(), count = rpois(320, 8))
  expect_refusal(fit_study(count ~ x, data, family = mgcv::nb()), "MASS::negative.binomial")
  expect_refusal(fit_study(count ~ x, data, family = mgcv::tw()), "mgcv::Tweedie")
  for (given in list(MASS::negative.binomial(2), mgcv::Tweedie(1.5, "log"), Gamma("log"))) {
    expect_equal(family(fit_study(count ~ x, data[data$count > 0, ], family = given))$variance(3), given$variance(3))
  }
})

test_that("autoplot() pools irregular times into periods, as plot() does", {
  skip_if_not_installed("ggplot2")
  drawn <- ggplot2::autoplot(fit_study(y1 ~ 1, transform(study(), week = week + runif(320))))
  points <- Filter(function(layer) inherits(layer$geom, "GeomPoint"), drawn$layers)[[1]]
  expect_lt(nrow(points$data), 25)
})
# nolint end
