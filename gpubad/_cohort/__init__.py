"""`gpubad batch`: many recordings, in processes or on a Dask cluster, resumable."""
