"""The estimator behind `AJL.fit`: one empirical-Bayes model of terms, shapes and breaks, and its search."""
