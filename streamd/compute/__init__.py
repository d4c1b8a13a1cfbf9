"""How work runs: compiled kernels, threads, Dask, random numbers, and state as arrays."""
