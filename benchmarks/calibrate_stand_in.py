"""Calibrate the synthetic stand-in's wages to the OLS, debiased and KSS rows of Table 3.

Run `python benchmarks/calibrate_stand_in.py`. It takes about three minutes of CPU and prints

    1. the fitted `Wages`, which are `stand_in.CALIBRATED`, and how much each one matters;
    2. that stand-in, on seeds that the fit never saw, beside the printed size and Table 3.

The ridge rows stay out of the fit, so they are a test. The exit code is 1 if a fitted share is
more than `TOLERANCE` from the printed one.

On a fixed network each estimate is quadratic in y, so its expectation is linear in the variances
of y's parts. One step in each variance therefore gives the whole map, and the fit
searches that map without simulating again.
"""

import sys
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import akmlib as akm
from akmlib.estimators.decomposition import COMPONENTS, SHARES
from akmlib.paper.experiment import network_statistics, per_degree
from akmlib.paper.printed import DADS_SAMPLE, TABLE_3
from akmlib.simulation.monte_carlo import replicate, score
from akmlib.simulation.sample import Sample
from akmlib.simulation.stand_in import (
    NOTE,
    PRINTED_VARIANCE,
    Wages,
    stand_in_sample,
    stand_in_spells,
)
from akmlib.spells import Selection, select_spells

FITTING_DRAWS, CHECKING_DRAWS, TOLERANCE = 10, 20, 0.04
FITTED = TABLE_3.drop(index="ridge", level="method")
START = Wages(
    worker=0.7, firm=0.06, sorting=0, segregation=0.1, match=0.05, noise=0.1, movers_noise=0.1
)
STEP = 0.1
# OLS and its corrections are blind to segregation, so alone they would leave it to chance. One more
# target holds it to a real panel's: its share in `akm.between_within` of the KSS example.
OUTSIDE_SEGREGATION = 0.096


def responses(seed: int) -> pd.DataFrame:
    """The fitted rows on one network: at `START`, and after a step in each parameter."""
    # Trimming would make the network, and so the fit, depend on the wages that were fitted before.
    spells, _ = select_spells(stand_in_spells(1, seed), Selection(trim=0))
    whole = Sample.from_frame(spells.rename(columns={"log_wage": "y"}))
    panels = {"largest": whole.panel.largest_component(), "leave-out": whole.panel.leave_out_set()}
    steps = {name: replace(START, **{name: at + STEP}) for name, at in asdict(START).items()}
    tables = []
    for step, wages in ({"start": START} | steps).items():
        for name, panel in panels.items():
            paid = wages.paid_to(whole.on(panel), seed + 1)
            table = akm.decompose(paid.panel, methods=list(FITTED.loc[name].index), sample=name)
            between = paid.segregation * table["var_outcome"]
            tables.append(table.assign(step=step, between=between))
    return pd.concat(tables)


def fit(runs: pd.DataFrame) -> tuple[Wages, pd.Series]:
    """The wages of least squared distance from the printed rows, and each one's largest slope."""
    names, start = zip(*asdict(START).items(), strict=True)
    means = runs.groupby(["step", "sample", "method"])[
        ["var_outcome", "between", *COMPONENTS]
    ].mean()
    level, *stepped = (means.loc[step].loc[FITTED.index].to_numpy() for step in ("start", *names))
    slopes = (np.array(stepped) - level) / STEP

    def misses(values: np.ndarray) -> np.ndarray:
        variance, between, worker, firm, cov = (level + np.tensordot(values - start, slopes, 1)).T
        shares = np.array([worker, firm, 2 * cov, variance - worker - firm - 2 * cov]) / variance
        scale = variance[0] / PRINTED_VARIANCE - 1
        outside = between[-1] / variance[-1] - OUTSIDE_SEGREGATION  # on the leave-out set
        return np.r_[(shares.T - FITTED.to_numpy()).ravel(), scale, outside]

    lowest = [-np.inf if name == "sorting" else 0 for name in names]
    best = least_squares(misses, start, bounds=(lowest, np.inf))
    if not best.success:
        raise akm.ConvergenceError(best.message)
    sensitivity = pd.Series(np.abs(best.jac[: FITTED.size]).max(axis=0), names)
    return Wages(*best.x.round(3).tolist()), sensitivity


def fresh_stand_in(seed: int) -> pd.DataFrame:
    """Every row of Table 3, and the network's size, through the paper's filters and first step."""
    whole = stand_in_sample(1, seed)
    table = pd.concat(
        score(whole, list(rows.index.get_level_values("method")), str(name))
        for name, rows in TABLE_3.groupby("sample")
    )
    largest, tuned = whole.panel.largest_component(), table[table["method"] == "ridge"].iloc[0]
    size = network_statistics(largest) | {"components": whole.panel.network.components}
    size |= per_degree(largest, akm.Penalties(tuned["lambda_worker"], tuned["lambda_firm"]))
    return table.assign(**size)


def main() -> bool:
    pd.options.display.float_format = "{:z,.3f}".format
    wages, sensitivity = fit(replicate(responses, FITTING_DRAWS, 1, "Fitting"))
    print(NOTE, f"\nFitted on {FITTING_DRAWS} draws: {wages}", sep="\n")
    print(
        "\nThe most that a fitted share moves, per unit of each:", sensitivity.to_string(), sep="\n"
    )

    runs = replicate(fresh_stand_in, CHECKING_DRAWS, 2, "Checking")
    size = {"stand-in": runs[DADS_SAMPLE.index].mean(), "printed": DADS_SAMPLE}
    print(f"\n`CALIBRATED`, on {CHECKING_DRAWS} fresh draws:", pd.DataFrame(size), sep="\n")
    print(runs.groupby("sample")[[f"true_{name}" for name in SHARES]].mean().to_string())
    shares = runs.groupby(["sample", "method"])[SHARES]
    gaps = shares.mean() - TABLE_3
    for title, table in {"Mean": shares.mean(), "Sd": shares.std(), "Less printed": gaps}.items():
        print(f"\n{title}", table.to_string(), sep="\n")
    worst = gaps.loc[FITTED.index].abs().to_numpy().max()
    held_out = gaps.drop(FITTED.index).abs().to_numpy().max()
    print(f"\nLargest gap: {worst:.3f} in the fitted rows, {held_out:.3f} in the ridge rows.")
    return bool(worst <= TOLERANCE)


if __name__ == "__main__":
    sys.exit(not main())
