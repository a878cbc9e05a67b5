"""Chen and Ran's estimator, behind `AJL.fit_regularized` and `AJL.path`."""
