# Without a zone, lubridate asks the system for one as it loads, and warns in a container.
if (!nzchar(Sys.getenv("TZ"))) Sys.setenv(TZ = "UTC")

# 40 subjects with 8 visits each. The effect of x on both outcomes jumps between weeks 4 and 5; z has none.
study <- function() {
  set.seed(1)
  n <- 320
  visits <- data.frame(
    id = rep(1:40, each = 8), week = 1:8, x = rnorm(n), z = rnorm(n), age = rep(runif(40, 30, 70), each = 8),
    arm = factor(rep(c("low", "none", "high"), length.out = 40), c("none", "low", "high"))[rep(1:40, each = 8)],
    site = sample(c(10L, 20L, 30L), n, replace = TRUE)
  )
  visits$y1 <- 10 + 2 * visits$x * (visits$week > 4) + rnorm(n, sd = 0.5)
  visits$y2 <- visits$age / 20 - 2 * visits$x * (visits$week > 4) + rnorm(n, sd = 0.5)
  visits
}

fit_study <- function(formula, data = study(), ...) {
  ajl(formula, data, time = "week", groups = "id", ...)
}

# With a flat intercept, constant effects and independence, the model is least squares: lm() is its oracle.
least_squares <- function(formula, data = study(), ...) {
  formula[[3]] <- call("+", quote(tv(1, shape = "constant")), formula[[3]])
  fit_study(formula, data, cov_struct = "independence", ...)
}

expect_same_numbers <- function(actual, expected) {
  expect_equal(as.vector(as.matrix(actual)), as.vector(as.matrix(expected)), tolerance = 1e-8)
}

expect_refusal <- function(code, message) {
  expect_error(code, message, fixed = TRUE, class = "ajlstat_error")
}

# What a new R process prints as it runs these lines.
in_new_process <- function(lines, env = character()) {
  script <- tempfile(fileext = ".R")
  libraries <- c(dirname(find.package("ajlstat")), .libPaths())
  writeLines(c(paste0(".libPaths(", deparse1(libraries), ")"), lines), script, useBytes = TRUE)
  output <- suppressWarnings(
    system2(file.path(R.home("bin"), "Rscript"), shQuote(script), stdout = TRUE, stderr = TRUE,
            env = c("R_TESTS=", env))
  )
  paste(output, collapse = "\n")
}
