"""Leave-match-out KSS by a peer:  ITS_PYTHON run_peer.py NAME FILE SEED DRAWS JOB.

JOB is "bare", "controls" for the 45 controls of panels.py, or "se" for standard errors. The outcome
is centred, because both peers' answers otherwise depend on its level. The settings are the fastest
that we found to leave the answer within its Monte Carlo error.
"""

import json
import sys
import tempfile

TOLERANCE = 1e-4


def control_matrix(table):
    import numpy as np

    year, age, occupation = (table[name].to_numpy() for name in ("year", "age", "occupation"))
    columns = [year == level for level in range(year.min() + 1, year.max() + 1)]
    columns += [(age - 40) ** 2 / 100, (age - 40) ** 3 / 1000]
    columns += [occupation == level for level in range(1, occupation.max() + 1)]
    return np.array(columns, float).T


def xhdfe(path, seed, draws, job):
    from pyarrow import parquet
    from xhdfe.akm import akm_kss

    extra = ["year", "age", "occupation"] if job == "controls" else []
    table = parquet.read_table(path, columns=["worker", "firm", "y", *extra])
    worker, firm, y = (table[name].to_numpy() for name in ("worker", "firm", "y"))
    controls = control_matrix(table) if extra else None
    del table
    result = akm_kss(
        y - y.mean(),
        worker,
        firm,
        controls,
        leave_out_level="match",
        leverages="jla",
        jla_draws=draws,
        seed=seed,
        # Its direct solver wins unless a large network is well mixed, which fills in the factor.
        direct_max_firms=10_000 if "mixed" in path else 10**8,
        cg_tol=TOLERANCE,
        fwl_tol=TOLERANCE**2,
        num_threads=2,
        compute_se=job == "se",
    )
    if not result["converged"]:
        sys.exit("xhdfe did not converge")
    return [result["kss"][name] for name in ("var_alpha", "var_psi", "cov_alpha_psi")]


def hdfe_stream(path, seed, draws, job):
    import polars as pl
    from hdfe_stream import leave_out_kss

    data = pl.scan_parquet(path)
    data = data.with_columns(
        pl.col("y") - data.select(pl.col("y").mean()).collect().item(),
        square=(pl.col("age") - 40) ** 2 / 100,
        cube=(pl.col("age") - 40) ** 3 / 1000,
    )
    terms = "C(year) + square + cube + C(occupation)" if job == "controls" else "1"
    with tempfile.TemporaryDirectory() as scratch:
        result = leave_out_kss(
            f"y ~ {terms} | worker + firm",
            data,
            scratch,
            n_draws=draws,
            tol=TOLERANCE,
            seed=seed,
            centering="weighted",
            se=job == "se",
            verbose=False,
        )
    return [result.leave_out[name] for name in ("var(alpha)", "var(psi)", "cov(psi, alpha)")]


if __name__ == "__main__":
    name, path, seed, draws, job = sys.argv[1:]
    values = {"xhdfe": xhdfe, "hdfe-stream": hdfe_stream}[name](path, int(seed), int(draws), job)
    print(json.dumps([dict(zip(("var_worker", "var_firm", "cov"), values, strict=True))]))
