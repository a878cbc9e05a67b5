"""Figures of the curves, means, diagnostics and tuning."""
