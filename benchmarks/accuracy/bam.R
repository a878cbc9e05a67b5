# mgcv's curve for x1 on y1, with a random level for each subject. The one argument is the folder of the tables.
folder <- commandArgs(TRUE)[1]
visits <- transform(read.csv(file.path(folder, "data.csv")), id = factor(id))
k <- min(20, length(unique(visits$t)))
fit <- mgcv::bam(y1 ~ s(t, k = k) + s(t, by = x1, k = k) + s(id, bs = "re"), data = visits, discrete = TRUE)
new <- data.frame(t = read.csv(file.path(folder, "times.csv"))$time, x1 = 1, id = visits$id[1])
curve <- predict(fit, new, type = "terms", terms = "s(t):x1", se.fit = TRUE, discrete = FALSE)
write.csv(data.frame(estimate = c(curve$fit), se = c(curve$se.fit)), file.path(folder, "curve.csv"), row.names = FALSE)
