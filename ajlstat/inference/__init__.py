"""Sandwich covariance, tests, bands, changepoint tables and information criteria."""
