"""What may leave a secure data centre: samples, counts and cells that rest on enough units."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import combinations

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.errors import InputError, attempt
from akmlib.estimators.decomposition import Decomposition
from akmlib.estimators.least_squares import ridge
from akmlib.estimators.results import Fit
from akmlib.inference.subgroups import FEWEST_FIRMS, FEWEST_WORKERS
from akmlib.inference.table import SAMPLES, Results, estimate
from akmlib.linalg import Accuracy
from akmlib.notices import Notice
from akmlib.panel import Panel
from akmlib.panel.cells.columns import key

OTHERS = "(other groups)"
CONFIDENTIAL_UNITS = {"spellings", "rows", "workers", "firms", "matches", "components"}


def check_minimum(count: int) -> None:
    if not isinstance(count, int) or count < 1:
        raise InputError(f"The minimum count is {count!r}. Give a whole number, 1 or more.")


def are_close(one: Panel, other: Panel, minimum: int) -> bool:
    """Whether two nested samples differ by so few workers that subtracting would reveal them."""
    return 0 < abs(one.workers - other.workers) < minimum


def kept_apart(results: Results, minimum: int, accuracy: Accuracy) -> Results:
    """The results on samples that have `minimum` workers, and differ by as many or not at all.

    Of two close samples the wider is withheld, and its methods run on the narrower. Rounding
    would not do: the better paid the odd worker, the more digits of their wage it would leave.
    """
    fits: dict[tuple[str, str], Fit | Decomposition] = {}
    skipped = dict(results.skipped)
    for name, method in sorted(results.fits, key=lambda key: -list(SAMPLES).index(key[0])):
        sample, fit = results.samples[name], results.fits[name, method]
        close = [other for other, _ in fits if are_close(sample, results.samples[other], minimum)]
        if sample.workers < minimum:
            skipped[name, method] = "Too few workers to show."
        elif not close:
            fits[name, method] = fit
        else:
            skipped[name, method] = (
                f"Withheld: beside the sample {close[0]}, it would reveal the outcomes of fewer "
                f"than {minimum:,} workers. See the method on that sample."
            )
            if (close[0], method) not in fits:
                with attempt() as failure:
                    fits[close[0], method] = _again(
                        method, fit, results.samples[close[0]], accuracy
                    )
                if failure:
                    skipped[close[0], method] = failure[0].reason
    return Results(results.samples, fits, skipped)


def _again(
    method: str, fit: Fit | Decomposition, sample: Panel, accuracy: Accuracy
) -> Fit | Decomposition:
    if method == "ridge" and isinstance(fit, Fit):
        return replace(ridge(sample, fit.penalties), notices=fit.notices)
    options = {} if method == "ols" else asdict(accuracy)
    return estimate(sample, methods=method, sample="all", **options).fits["all", method]


def shown(count: int, minimum: int) -> int | str:
    return f"fewer than {minimum:,}" if 0 < count < minimum else count


def rounding(counts: Sequence[int], minimum: int) -> int:
    """The step to round nested samples' counts to, lest subtracting two give a small count."""
    return minimum if any(0 < abs(a - b) < minimum for a, b in combinations(counts, 2)) else 1


def shown_together(counts: Sequence[int], minimum: int) -> list[int | str]:
    if rounding(counts, minimum) == 1:
        return [shown(count, minimum) for count in counts]
    return [
        shown(count, minimum) if count < minimum else f"about {round(count / minimum) * minimum:,}"
        for count in counts
    ]


def merged_bins(values: Floats, edges: Floats, minimum: int) -> pd.DataFrame:
    """Counts between `edges`, with neighbours merged until each bin holds `minimum` values.

    The outer bins take in whatever lies beyond them, so that no edge reveals an extreme value.
    There are no bins at all if there are too few values.
    """
    inside = np.searchsorted(edges[1:-1], values, side="right")
    below = np.append(0, np.cumsum(np.bincount(inside, minlength=len(edges) - 1)))
    cuts = [0]
    for edge in range(1, len(edges)):
        if below[edge] - below[cuts[-1]] >= minimum and (
            len(values) - below[edge] >= minimum or edge == len(edges) - 1
        ):
            cuts.append(edge)
    bins = {"low": edges[cuts[:-1]], "high": edges[cuts[1:]], "count": np.diff(below[cuts])}
    return pd.DataFrame(bins)


def releasable_grid(workers: pd.Series, minimum: int) -> pd.Series:
    """Which cells of a two-way table may be shown, if its rows and columns have known totals.

    What is hidden in a row or a column can be worked out, so that too must rest on enough workers.
    """
    kept = workers >= minimum
    while True:
        hidden = [workers.mask(kept, 0).groupby(level=k).transform("sum") for k in (0, 1)]
        exposing = kept & (hidden[0].between(1, minimum - 1) | hidden[1].between(1, minimum - 1))
        if not exposing.any():
            return kept
        kept.iloc[int(workers.where(exposing).argmin())] = False


def is_an_id(panel: Panel, labels: pd.Series) -> bool:
    """Whether the rows' labels are an ID or a part of one, under its own name or any other."""
    if key(labels.name) in map(key, panel.roles.ids):
        return True
    network = panel.network
    groups = pd.factorize(labels, use_na_sentinel=False)[0]
    for ids, node in ((panel.worker_ids, network.worker), (panel.firm_ids, network.firm)):
        for level in range(ids.nlevels):
            part = pd.factorize(ids.get_level_values(level))[0][network.on_rows(node)]
            if np.array_equal(pd.factorize(part)[0], groups):
                return True
    return False


def merged_groups(panel: Panel, labels: pd.Series, minimum: int) -> pd.Series:
    """`labels`, one for each of the panel's rows, as ordered text with the small groups pooled.

    The pool is the sample less the other groups, so it takes in more of them until it passes too.
    """
    group, values = pd.factorize(labels, sort=True, use_na_sentinel=False)
    network = panel.network
    units = np.repeat([network.worker, network.firm], network.count, axis=1)
    rows = pd.DataFrame(units.T, columns=["worker", "firm"])
    needed = [max(minimum, FEWEST_WORKERS), FEWEST_FIRMS]
    sizes = rows.groupby(group).nunique()
    own = list(sizes[(sizes >= needed).all(axis=1)].sort_values("worker", kind="stable").index)
    while own and len(pool := rows[~np.isin(group, own)]) and (pool.nunique() < needed).any():
        own.pop(0)
    names = {k: _spelled(values[k]) for k in sorted(own)}
    order = list(dict.fromkeys([*names.values(), OTHERS]))
    levels = pd.Categorical([names.get(k, OTHERS) for k in range(len(values))], order)
    return pd.Series(levels.take(group), labels.index)


def _spelled(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return "(missing)" if pd.isna([label])[0] else str(label).removesuffix(" 00:00:00")


def without_small_counts(text: str, minimum: int) -> str:
    """Only a `Notice` holds counts from the data, so any other text is left as it is."""
    if not isinstance(text, Notice):
        return text
    counts = {unit: n for unit, n in text.counts.items() if unit in CONFIDENTIAL_UNITS}
    return text.with_facts(**{unit: shown(n, minimum) for unit, n in counts.items()})
