"""The fit of a given structure: penalised generalised least squares, reweighting and REML."""
