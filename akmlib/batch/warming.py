"""Compile numba's kernels into their cache, so that a batch's workers need not each do it."""

import sys
from functools import cache


@cache
def compile_kernels() -> None:
    """Run each kernel once, on a small synthetic panel."""
    print("Compiling the numerical kernels, once for all workers.", file=sys.stderr)
    import numpy as np
    import pandas as pd

    from akmlib.data import Panel
    from akmlib.inference.table import decompose
    from akmlib.runtime.parallel import compute_on

    generator, worker = np.random.default_rng(0), np.arange(600) // 4
    firm = generator.integers(40, size=300).repeat(2)
    x, noise, effects = generator.normal(size=(3, 600))
    y = effects[worker] + effects[-1 - firm] + noise
    frame = pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})
    with compute_on(1):
        panel = Panel.from_frame(frame, worker="worker", firm="firm", outcome="y", controls="x")
        for draws in (None, 16):
            decompose(panel, methods="kss,correlated_ridge", standard_errors=True, draws=draws)
