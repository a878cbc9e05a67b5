# The R half of test_same_numbers.py: fits the liver data, and writes every result to the folder it is given.
library(ajlstat)
folder <- commandArgs(trailingOnly = TRUE)[1]

write <- function(table, name) {
  table <- data.frame(table, check.names = FALSE)
  table[] <- lapply(table, function(column) if (is.double(column)) sprintf("%.17g", column) else column)
  write.csv(table, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}

liver <- survival::pbcseq
liver$edema0 <- liver$edema[match(liver$id, liver$id)]
write(liver, "liver")
new <- transform(liver[c(5, 300, 1500), ], day = day + 11, age = age + 0.5)
model <- cbind(log(bili), albumin, log(chol)) ~ sex + tv(trt) + tv(age) + tv(edema0)
fits <- list(
  default = ajl(model, liver, time = "day", groups = "id"),
  regularized = ajl_regularized(model, liver, time = "day", groups = "id", df = 6, lambda_g = 0.01,
                                lambda_alpha = 0.001, adaptive = FALSE),
  transforms = ajl(
    log(bili) + scale(chol) ~ poly(age, 2) + scale(platelet) + I(protime - mean(protime)) + splines::bs(ast, df = 4) +
      tv(factor(stage) * hepato) + tv(edema0, shape = "step", breaks = c(365, 1500), select = FALSE),
    liver, time = "day", groups = "id", cov_struct = "exchangeable", cov_type = "CR1"
  )
)
for (name in names(fits)) {
  fit <- fits[[name]]
  tables <- list(
    terms = summary(fit)$terms, changepoints = changepoints(fit), coef = coef(fit), vcov = vcov(fit),
    confint = confint(fit), band = conf_band(fit, "edema0", simultaneous = TRUE), predict = predict(fit, new),
    residuals = residuals(fit), contrast = contrast(fit, "edema0", at = c(700, 900), minus = 0),
    criteria = list(criteria = c(hbic(fit), logLik(fit), AIC(fit), BIC(fit), nobs(fit)))
  )
  for (part in names(tables)) write(tables[[part]], paste(name, part, sep = "-"))
}
write(list(selected = selected_terms(fits$default)), "selected")
write(list(loaded = isNamespaceLoaded("reticulate")), "reticulate")
