# Generics that a fit cannot serve. Their default methods would give a wrong number, or an error that helps nobody.

unsupported <- list(
  sandwich = list(
    remedy = "The fit has its own sandwich: use vcov(fit), or for another kind update(fit, cov_type = \"CR0\").",
    sandwich = c("estfun", "bread", "vcovHC", "vcovHAC", "vcovBS", "vcovJK"), clubSandwich = "vcovCR", car = "hccm"
  ),
  influence = list(
    remedy = paste("Rows within a subject are not independent, so they have no leverage of their own. Use",
                   "residuals(fit, type = \"pearson\"), cross_validate(), or update() with a subset."),
    stats = c("hatvalues", "rstandard", "rstudent", "cooks.distance", "influence", "dfbeta", "dfbetas", "qqnorm"),
    car = c("outlierTest", "influencePlot", "infIndexPlot", "residualPlots", "qqPlot", "avPlots", "crPlots",
            "avPlot", "residualPlot")
  ),
  errors = list(
    remedy = paste("That test needs independent rows. The fit allows for correlation and unequal variances: see",
                   "summary(fit)$working_covariance, and anova() for tests of terms."),
    car = c("durbinWatsonTest", "ncvTest", "leveneTest")
  ),
  search = list(
    remedy = "ajl() selects terms itself: mark the candidates with tv(). To compare fits, use compare() or drop1().",
    stats = c("extractAIC", "add1"), MASS = c("addterm", "dropterm")
  ),
  resampling = list(
    remedy = "Use bootstrap(), which resamples whole subjects, or confint(), or predict(interval = \"prediction\").",
    stats = c("simulate", "profile"), car = "Boot", nlme = "intervals"
  ),
  random = list(
    remedy = paste("The fit has no random effects. Its variances are in summary(fit)$working_covariance, and",
                   "predict(history = ) gives a subject's own course."),
    nlme = c("ranef", "VarCorr", "getVarCov")
  ),
  design = list(
    remedy = "That needs a linear model's design. Use model.matrix(fit), cov2cor(vcov(fit)) or mean_differences().",
    stats = c("alias", "dummy.coef", "effects", "model.tables", "TukeyHSD", "variable.names", "case.names"),
    car = c("vif", "brief")
  )
)

unsupported_pooled <- list(
  stats = c("vcov", "predict", "fitted", "residuals", "deviance", "df.residual", "formula", "anova", "nobs", "logLik",
            "sigma", "update", "model.frame", "weights"),
  base = "plot", generics = c("glance", "augment"), emmeans = "recover_data", lmtest = "coeftest", car = "Anova"
)

# A package that is loaded later gets its methods then. An old version may lack a generic.
register_refusals <- function() {
  for (kind in unsupported) {
    for (package in setdiff(names(kind), "remedy")) register_refusal(package, kind[[package]], kind$remedy)
  }
  for (package in names(unsupported_pooled)) {
    register_refusal(package, unsupported_pooled[[package]], class = "ajl_pooled", paste(
      "Pooled fits serve summary(), coef(), confint(), tidy(), conf_band(), contrast(), marginal_means() and",
      "mean_differences(). For all else, take one of their $fits."
    ))
  }
}

register_refusal <- function(package, generics, remedy, class = "ajl") {
  force(generics)
  force(remedy)
  register <- function(...) {
    for (generic in intersect(generics, getNamespaceExports(package))) {
      registerS3method(generic, class, function(...) refuse(remedy), asNamespace(package))
    }
  }
  setHook(packageEvent(package, "onLoad"), register)
  if (isNamespaceLoaded(package)) register()
}
