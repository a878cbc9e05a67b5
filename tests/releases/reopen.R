# Opens the fits.rds that it is given, and stops unless each fit still gives what it gave. See make.R.
library(ajlstat)
saved <- readRDS(commandArgs(trailingOnly = TRUE)[1])

for (name in names(saved$fits)) {
  fit <- saved$fits[[name]]
  for (question in names(saved$questions)) {
    expected <- saved$answers[[name]][[question]]
    found <- eval(saved$questions[[question]], list(fit = fit, new = saved$new))
    # The breaks that the changelog lists: bands have no center, and each outcome's covariance is in by_outcome.
    if (question == "band") expected$center <- NULL
    if (question == "working" && "structure" %in% names(expected)) {
      found <- c(as.list(found$by_outcome[1, c("structure", "subject", "serial", "noise", "range")]), found)
    }
    # And one outcome has vectors, whose names lack its own.
    if (length(fit$outcomes) == 1 && question %in% c("coef", "predict", "vcov", "confint") && !is.list(found)) {
      expected <- as.vector(as.matrix(expected))
      found <- as.vector(found)
    }
    # A later release may add columns, after those that there are.
    if (is.list(expected)) found <- found[seq_along(expected)]
    same <- all.equal(found, expected, tolerance = 1e-9)
    if (!isTRUE(same)) stop(name, ", ", question, ": ", toString(same))
  }
  stopifnot(any(grepl("arm", capture.output(print(fit), summary(fit)))))
  grDevices::pdf(NULL)
  stopifnot(nrow(plot(fit)) > 0)
  grDevices::dev.off()
}
stopifnot(saved$resampled$n_boot == 3, nrow(changepoints(saved$resampled)) > 0)
print(saved$resampled)
cat("Checked", length(saved$fits), "fits\n")
