# mgcv's cyclic spline with a trend, for each run in data.csv. It writes each cycle.
folder <- commandArgs(trailingOnly = TRUE)[1]
runs <- split(read.csv(file.path(folder, "data.csv")), ~run)
cycles <- lapply(runs, function(series) {
  series$month <- series$t %% 12
  fit <- mgcv::gam(y1 ~ s(month, bs = "cc", k = 12) + s(t), data = series, knots = list(month = c(0, 12)), method = "REML")
  predict(fit, data.frame(month = 1:12 %% 12, t = 1), type = "terms")[, "s(month)"]
})
write.csv(do.call(rbind, cycles), file.path(folder, "cycles.csv"), row.names = FALSE)
