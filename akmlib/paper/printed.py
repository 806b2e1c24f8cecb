"""The numbers published in §6 of He and Robin (arXiv 2601.04101), only to be shown beside ours."""

from math import nan

import pandas as pd

_SHARES = ["share_worker", "share_firm", "share_2cov", "share_residual"]

TABLE_1 = pd.DataFrame(
    {
        1: [30_000, 11_757, 3_059, 7_249, 10_341, 0.05, 1.4265, 3.3805],
        2: [4_500, 714, 3_081, 6_928, 11_267, 0.05, 1.6263, 3.6569],
    },
    index=[
        *("initial_firms", "components", "firms", "workers", "observations"),
        *("sparsity", "worker_degree", "firm_degree"),
    ],
).T.rename_axis("c")

TABLE_2 = pd.DataFrame(
    [
        [1, "truth", 0.4259, 0.1378, 0.1212, 0.3113, 0.2500, nan, nan, nan],
        [1, "ols", 3.1724, 2.8607, -5.0343, 0.0012, -0.8356, 7.4778, nan, nan],
        [1, "ols_debiased", -0.0453, -0.2110, 0.8959, 0.3605, nan, nan, nan, nan],
        [1, "ridge", 0.2552, 0.1028, 0.1101, 0.5319, 0.3399, 2.1289, 0.58, 0.83],
        [2, "truth", 0.4363, 0.1463, 0.1062, 0.3292, 0.2101, nan, nan, nan],
        [2, "ols", 0.9798, 0.5792, -0.5949, 0.0358, -0.3948, 3.6589, nan, nan],
        [2, "ols_debiased", 0.4089, 0.1178, 0.1526, 0.3208, nan, nan, nan, nan],
        [2, "ridge", 0.2858, 0.1026, 0.1115, 0.5002, 0.3255, 2.1167, 0.48, 0.53],
    ],
    columns=["c", "method", *_SHARES, "correlation", "root_mse", "worker_penalty", "firm_penalty"],
).set_index(["c", "method"])

TABLE_3 = pd.DataFrame(
    [
        ["largest", "ols", 0.9584, 0.2332, -0.3163, 0.1247],
        ["largest", "ols_debiased", 0.8841, 0.1912, -0.2347, 0.1594],
        ["largest", "ridge", 0.6005, 0.0846, 0.1067, 0.2083],
        ["leave-out", "ols", 0.8626, 0.1008, -0.0978, 0.1324],
        ["leave-out", "ols_debiased", 0.8153, 0.0845, -0.067, 0.1655],
        ["leave-out", "ridge", 0.5611, 0.1257, 0.1001, 0.2131],
        ["leave-out", "kss", 0.7496, 0.0655, 0.0088, 0.1762],
    ],
    columns=["sample", "method", *_SHARES],
).set_index(["sample", "method"])

DADS_SAMPLE = pd.Series(
    {"components": 2_663, "firms": 3_408, "workers": 94_491, "observations": 450_125}
    | {"matches": 127_457, "sparsity": 0.03958, "worker_degree": 4.7637, "firm_degree": 132.08}
    | {"match_length": 3.5903, "var_outcome": 0.2045}
    | {"worker_penalty": 0.055, "firm_penalty": 0.060}
)
