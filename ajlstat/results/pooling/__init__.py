"""Fits to several imputations of one table, pooled by Rubin's rules."""

from ajlstat.results.pooling.pooled import PooledResults

__all__ = ["PooledResults"]
