"""Rows that stay on Dask, while only their matches come into memory.

1. `chunks` reads the files, or a Dask frame, a piece at a time, each below the same `evidence`.
2. `distinct` gathers the values that each ID or category takes. The usual rules of `data` then run
   once on those, and `recoding` gives each chunk's rows their codes.
3. `partitions` has Dask shuffle the rows by worker. Each partition is one block of a `store`.
4. `formulas` works out conditions and controls on those blocks.

From there on it is an ordinary `Panel`, whose passes over its `blocks` run on the cluster.
"""
