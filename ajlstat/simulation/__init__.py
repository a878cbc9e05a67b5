"""Simulated studies with a known truth, and the metrics that score a fit against it."""
