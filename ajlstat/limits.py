"""Sizes past which the package refuses at once, rather than exhaust memory. See docs/limits.md."""

MAX_TERMS = 200_000
MAX_EXPANDED_TERMS = 10_000  # from one product or power, such as (a + b + c)**3
MAX_LEVELS = 1_000
MAX_TERM_COLUMNS = 1_000
MAX_OUTCOMES = 200
MAX_BASIS_SIZE = 200
MAX_DEGREE = 5
MAX_NESTING = 40
MAX_COEFFICIENTS = 20_000  # in the fitted model, over all outcomes: its covariance takes 3.2 GB
MAX_FILE_BYTES = 8 * 2**30  # unpacked
MAX_DOCUMENT_BYTES = 2**28  # the JSON within it
