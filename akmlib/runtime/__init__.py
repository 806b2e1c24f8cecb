"""Where and how the work runs: threads, Dask, progress, memory and compiling."""
