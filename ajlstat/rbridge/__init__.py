"""The Python end of the R package. Importing this needs neither R nor rpy2."""

from ajlstat.rbridge.embedded import attach, to_r

__all__ = ["attach", "to_r"]
