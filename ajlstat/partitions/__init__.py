"""Rows that stay on the workers of a Dask cluster, behind functions that serve rows in memory too."""
