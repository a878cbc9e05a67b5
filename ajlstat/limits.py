"""Sizes past which the package refuses at once, rather than exhaust memory. See docs/limits.md."""

MAX_TERMS = 200_000
MAX_CROSSED_FACTORS = 8
MAX_LEVELS = 1_000
MAX_TERM_COLUMNS = 1_000
MAX_OUTCOMES = 200
MAX_BASIS_SIZE = 200
MAX_DEGREE = 5
MAX_UNSTRUCTURED_VISITS = 20  # distinct times: their covariance has 210 parameters
MAX_NESTING = 40  # of brackets
MAX_EXPRESSION_DEPTH = 150  # of operations inside one factor, such as a long sum in I()
MAX_TERM_COEFFICIENTS = 5_000  # that one term has for certain, for each outcome: its tests take about 3 GB
MAX_COEFFICIENTS = 20_000  # in the fitted model, over all outcomes: its covariance takes 3.2 GB
MAX_GRAM_CELLS = 500_000_000  # numbers in one Gram matrix of a fit: 4 GB
MAX_FILE_BYTES = 8 * 2**30  # unpacked
MAX_DOCUMENT_BYTES = 2**28  # the JSON within it
