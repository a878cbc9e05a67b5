# Rscript mgcv_bam.R DATA.csv FAMILY: prints "ready" after a warm-up, then fits every outcome.
suppressMessages(library(mgcv))
visits <- read.csv(commandArgs(trailingOnly = TRUE)[1])
covariates <- grep("^x", names(visits), value = TRUE)
fit <- function(outcome, columns) {
  bam(reformulate(c("s(t)", sprintf("s(t, by = %s)", columns)), outcome),
    data = visits, family = commandArgs(trailingOnly = TRUE)[2], discrete = TRUE, select = TRUE, nthreads = 1
  )
}
invisible(fit("y1", covariates[1:2]))
cat("ready\n")
flush(stdout())
for (outcome in grep("^y", names(visits), value = TRUE)) fit(outcome, covariates)
