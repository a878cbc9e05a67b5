# Rscript mgcv_bam.R DATA.csv FAMILY SELECT: prints "ready" after a warm-up, then fits every outcome.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])
covariates <- grep("^x", names(visits), value = TRUE)
fit <- function(outcome, columns) {
  bam(reformulate(c("s(t)", sprintf("s(t, by = %s)", columns)), outcome),
    data = visits, family = arguments[2], discrete = TRUE, select = as.logical(arguments[3]), nthreads = 1
  )
}
invisible(fit("y1", covariates[1:2]))
cat("ready\n")
flush(stdout())
for (outcome in grep("^y", names(visits), value = TRUE)) fit(outcome, covariates)
