"""The study as arrays, time bases, working covariance, and products with the spline design."""
