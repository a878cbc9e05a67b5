"""Time-varying effects, variable selection and changepoints for longitudinal studies with several outcomes."""

from ajlstat.errors import AJLError, ConvergenceWarning, DataError, DataWarning, FormulaError
from ajlstat.model import AJL, ajl
from ajlstat.results.compare import compare
from ajlstat.results.pooling.pooled import pool
from ajlstat.results.results import AJLResults, load
from ajlstat.simulation.designs import simulate
from ajlstat.version import __version__

__all__ = [
    "AJL",
    "AJLError",
    "AJLResults",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "__version__",
    "ajl",
    "compare",
    "load",
    "pool",
    "simulate",
]
