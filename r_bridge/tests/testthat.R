library(testthat)
library(ajlstat)

test_check("ajlstat")
