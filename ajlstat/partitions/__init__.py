"""Map and sum over the partitions of a Dask frame, and nothing else."""
