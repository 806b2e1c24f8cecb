"""Leave-match-out KSS by a peer, at its best settings: PEER_PYTHON run_peer.py NAME FILE SEED.

The outcome is centred, because both peers' answers otherwise depend on its level.
"""

import json
import sys
import tempfile

DRAWS = 200


def xhdfe(path, seed):
    from pyarrow import csv, parquet
    from xhdfe.akm import akm_kss

    columns = ["worker", "firm", "y"]
    if path.endswith(".csv"):
        table = csv.read_csv(path, convert_options=csv.ConvertOptions(include_columns=columns))
    else:
        table = parquet.read_table(path, columns=columns)
    worker, firm, y = (table[name].to_numpy() for name in columns)
    del table
    result = akm_kss(
        y - y.mean(),
        worker,
        firm,
        leave_out_level="match",
        leverages="jla",
        jla_draws=DRAWS,
        seed=seed,
        direct_max_firms=10**8,
        num_threads=2,
    )
    if not result["converged"]:
        sys.exit("xhdfe did not converge")
    return [result["kss"][name] for name in ("var_alpha", "var_psi", "cov_alpha_psi")]


def hdfe_stream(path, seed):
    import polars as pl
    from hdfe_stream import leave_out_kss

    data = pl.scan_csv(path) if path.endswith(".csv") else pl.scan_parquet(path)
    data = data.with_columns(pl.col("y") - data.select(pl.col("y").mean()).collect().item())
    with tempfile.TemporaryDirectory() as scratch:
        result = leave_out_kss(
            "y ~ 1 | worker + firm",
            data,
            scratch,
            n_draws=DRAWS,
            seed=seed,
            centering="weighted",
            verbose=False,
        )
    return [result.leave_out[name] for name in ("var(alpha)", "var(psi)", "cov(psi, alpha)")]


if __name__ == "__main__":
    name, path, seed = sys.argv[1:]
    values = {"xhdfe": xhdfe, "hdfe-stream": hdfe_stream}[name](path, int(seed))
    print(json.dumps([dict(zip(("var_worker", "var_firm", "cov"), values, strict=True))]))
