"""Where the `rules` refuse something, what is shown instead: narrower samples, and wider cells."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Mask
from akmlib.data import Panel
from akmlib.data.columns import key
from akmlib.errors import attempt
from akmlib.estimators.decomposition import Decomposition
from akmlib.estimators.least_squares import ridge
from akmlib.estimators.results import Fit
from akmlib.inference.methods import METHODS
from akmlib.inference.subgroups import FEWEST_FIRMS, FEWEST_WORKERS
from akmlib.inference.table import Results, estimate
from akmlib.linalg import Accuracy
from akmlib.report.rules import Records, Rules

OTHERS = "(other groups)"
THIN = "Withheld: it has too few workers, or one of them dominates its variance."
CLOSE = (
    "Withheld: beside the sample {other}, it would reveal a few workers or firms. See the method "
    "on that sample."
)


def refusals(samples: dict[str, Panel], fitted: set[str], rules: Rules) -> dict[str, str | None]:
    """The samples that cannot be shown, each with the one that it is too close to, if any.

    Those with results come first, and of two close samples the narrower is kept.
    """
    whole = samples["all"]
    records = Records.of(whole)
    if whole.period_means is not None and not rules.hide_workers(records):
        return dict.fromkeys(samples)  # a worker who dominates the means is in every sample's pay
    shown: dict[str, Mask] = {}
    refused: dict[str, str | None] = {}
    narrowest_first = list(samples)[::-1]
    for name in sorted(narrowest_first, key=lambda name: name not in fitted):
        rows = whole.rows_of(samples[name])
        close = [other for other in shown if not rules.are_apart(records, rows, shown[other])]
        if close:
            refused[name] = close[0]
        elif not rules.hide_workers(records[rows]):
            refused[name] = None
        else:
            shown[name] = rows
    return refused


def kept_apart(results: Results, refused: dict[str, str | None], accuracy: Accuracy) -> Results:
    """The results on the other samples. A refused one's methods run on the sample close to it."""
    fits = {key: fit for key, fit in results.fits.items() if key[0] not in refused}
    skipped = dict(results.skipped)
    for (name, method), fit in results.fits.items():
        if name not in refused:
            continue
        other = refused[name]
        skipped[name, method] = THIN if other is None else CLOSE.format(other=other)
        if other is not None and (other, method) not in fits:
            with attempt() as failure:
                fits[other, method] = _again(method, fit, results.samples[other], accuracy)
            if failure:
                skipped[other, method] = failure[0].reason
    return Results(results.samples, fits, skipped)


def _again(
    method: str, fit: Fit | Decomposition, sample: Panel, accuracy: Accuracy
) -> Fit | Decomposition:
    if method == "ridge" and isinstance(fit, Fit):
        return replace(ridge(sample, fit.penalties), notices=fit.notices)
    options = asdict(accuracy) if METHODS[method].uses_probes else {}
    return estimate(sample, methods=method, sample="all", **options).fits["all", method]


def merged_bins(values: Floats, edges: Floats, minimum: int) -> pd.DataFrame:
    """Counts between `edges`, with neighbours merged until each bin holds `minimum` values.

    The outer bins take in whatever lies beyond them, so that no edge reveals an extreme value.
    There are no bins at all if there are too few values.
    """
    inside = np.searchsorted(edges[1:-1], values, side="right")
    below = np.append(0, np.cumsum(np.bincount(inside, minlength=len(edges) - 1)))
    return merged_counts(below, edges, minimum)


def merged_counts(below: Floats, edges: Floats, minimum: int) -> pd.DataFrame:
    """`merged_bins`, given how many lie `below` each edge: none at the first, all at the last."""
    cuts = [0]
    for edge in range(1, len(edges)):
        if below[edge] - below[cuts[-1]] >= minimum and (
            below[-1] - below[edge] >= minimum or edge == len(edges) - 1
        ):
            cuts.append(edge)
    bins = {"low": edges[cuts[:-1]], "high": edges[cuts[1:]], "count": np.diff(below[cuts])}
    return pd.DataFrame(bins)


def releasable_grid(records: Records, cells: pd.DataFrame, rules: Rules) -> list[tuple]:
    """Which cells of a two-way table may be shown, if its rows and columns have known totals.

    `cells` has each record's row and column. What is hidden in either can be worked out, so that
    too must pass.
    """
    members: dict = cells.groupby(list(cells)).indices
    kept = [cell for cell, own in members.items() if rules.allow(records[own], about_firms=False)]

    def exposes(cell: tuple, side: int) -> bool:
        hidden = [own for k, own in members.items() if k[side] == cell[side] and k not in kept]
        return bool(hidden) and not rules.allow(records[np.concatenate(hidden)], about_firms=False)

    while exposing := [cell for cell in kept if exposes(cell, 0) or exposes(cell, 1)]:
        kept.remove(min(exposing, key=lambda cell: len(members[cell])))
    return kept


def is_an_id(panel: Panel, labels: pd.Series) -> bool:
    """Whether the rows' labels are an ID or a part of one, under its own name or any other."""
    if key(labels.name) in map(key, panel.roles.ids):
        return True
    network = panel.network
    groups = pd.factorize(labels, use_na_sentinel=False)[0]
    for ids, node in ((panel.worker_ids, network.worker), (panel.firm_ids, network.firm)):
        for level in range(ids.nlevels):
            part, distinct = pd.factorize(ids.get_level_values(level))
            if len(distinct) != groups.max() + 1:
                continue
            if np.array_equal(pd.factorize(part[network.on_rows(node)])[0], groups):
                return True
    return False


def merged_groups(records: Records, labels: pd.Series, rules: Rules) -> pd.Series:
    """`labels`, one for each record, as ordered text. The groups that the rules refuse are pooled.

    The pool is the sample less the other groups, so it takes in more of them until it passes too.
    """
    group, values = pd.factorize(labels, sort=True, use_na_sentinel=False)

    def will_do(own: Records) -> bool:
        """It must also be large enough for KSS, which matters only if the minimum is low."""
        return (
            rules.allow(own)
            and len(pd.unique(own.worker)) >= FEWEST_WORKERS
            and len(pd.unique(own.firm)) >= FEWEST_FIRMS
        )

    sizes = np.bincount(group)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(sizes)[:-1])
    kept = [k for k in np.argsort(sizes, kind="stable") if will_do(records[members[k]])]
    while kept and (pool := ~np.isin(group, kept)).any() and not will_do(records[pool]):
        kept.pop(0)
    names = {k: _spelled(values[k]) for k in sorted(kept)}
    order = list(dict.fromkeys([*names.values(), OTHERS]))
    levels = pd.Categorical([names.get(k, OTHERS) for k in range(len(values))], order)
    return pd.Series(levels.take(group), labels.index, name=labels.name)


def _spelled(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return "(missing)" if pd.isna([label])[0] else str(label).removesuffix(" 00:00:00")
