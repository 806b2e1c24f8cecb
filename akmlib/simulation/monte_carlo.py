"""Repeat an experiment, and measure each estimator against the truth."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from akmlib.data import Panel
from akmlib.errors import InputError, attempt
from akmlib.estimators.decomposition import SHARES
from akmlib.estimators.least_squares import check_tuning
from akmlib.estimators.results import Fit
from akmlib.inference.methods import METHODS
from akmlib.inference.table import SAMPLES, estimate
from akmlib.runtime.parallel import run_all
from akmlib.simulation.sample import Sample


def replicate(
    experiment: Callable[[int], pd.DataFrame], replications: int, seed: int, label: str
) -> pd.DataFrame:
    """The tables of `experiment(seed)` for independent seeds, stacked and numbered."""
    if replications < 2 or seed < 0:
        raise InputError("A Monte Carlo needs 2 replications or more, and a seed of 0 or more.")
    seeds = np.random.SeedSequence(seed).generate_state(replications, np.uint64).tolist()
    tables = enumerate(run_all(experiment, seeds, label))
    return pd.concat([table.assign(replication=i) for i, table in tables], ignore_index=True)


def score(
    data: Sample | Panel,
    methods: Sequence[str],
    sample: str | None = None,
    tuning: str | None = None,
) -> pd.DataFrame:
    """The results table, each method on `sample` or else on the widest one that it allows.

    A `Sample` adds the true shares of the same rows, as `true_share_worker` and so on. A method
    that is undefined here, or does not converge, keeps a row of missing values, to be counted.
    `tuning` is ridge's, and `unsettled` is 1 where that tuning ended with a notice.
    """
    check_tuning(None, tuning)
    if not set(methods) <= set(METHODS):
        raise InputError(f"A method in {methods} is unknown. Choose from {list(METHODS)}.")
    whole = data.panel if isinstance(data, Sample) else data
    panels: dict[str, Panel] = {}
    rows = []
    for method in methods:
        name = sample or METHODS[method].sample
        row: dict[Hashable, object] = {"sample": name, "method": method}
        with attempt():
            panel = panels[name] = panels.get(name) or SAMPLES[name](whole)
            if isinstance(data, Sample):
                row.update(data.on(panel).truth.to_series()[SHARES].add_prefix("true_").items())
            options = {"tuning": tuning} if method == "ridge" else {}
            results = estimate(panel, methods=[method], sample=name, **options)
            row.update(results.table.iloc[0].items())
            if isinstance(fit := results.fits.get((name, "ridge")), Fit):
                row["unsettled"] = float(bool(fit.notices))
        rows.append(row)
    table = pd.DataFrame(rows)
    always = ["firms", *SHARES, "unsettled"]
    return table.assign(**{name: np.nan for name in always if name not in table})


def errors(runs: pd.DataFrame) -> pd.DataFrame:
    """`runs` with estimate − truth in place of each share."""
    return runs.assign(**{name: runs[name] - runs[f"true_{name}"] for name in SHARES})


def accuracy(runs: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Mean (bias), sd and root mean square of estimate − truth, by `by`, method and share.

    `replications` counts the runs that gave an estimate.
    """
    keys = [*by, "method"]
    groups = errors(runs).melt(keys, SHARES[:3], "share").groupby([*keys, "share"], sort=False)
    return groups.agg(
        replications=("value", "count"),
        bias=("value", "mean"),
        sd=("value", "std"),
        rmse=("value", lambda error: (error**2).mean() ** 0.5),
    )
