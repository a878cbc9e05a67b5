"""The summary, and the tables of coefficients, terms and covariances."""
