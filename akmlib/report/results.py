"""A comparison, a gap and a projection that have been through the output check."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Mask
from akmlib.data import Panel, covariates
from akmlib.errors import InputError, attempt
from akmlib.exhibits.display import displayed
from akmlib.inference.comparison import Comparison, compare_in
from akmlib.inference.gap import Side, gap_in
from akmlib.inference.projection import project
from akmlib.inference.regressors import covariates_of
from akmlib.inference.splits import Split
from akmlib.linalg import Accuracy
from akmlib.notices import Notice
from akmlib.report.coefficients import masked_condition, releasable_columns, without_values
from akmlib.report.disclosure import is_an_id
from akmlib.report.rules import Records, Rules

REFUSED = "too few workers or firms, or one that dominates"
GROUPS_WITHHELD = (
    f"Some groups are withheld. Each has no leave-out set, or one with {REFUSED}, or one too close "
    "to that of another."
)
SLOPES_WITHHELD = Notice(
    "slopes_withheld",
    f"Some slopes are withheld, since they rest on {REFUSED}. So are the constant, the explained "
    "share and those terms' joint tests, which could give them away.",
)


def groups_that_pass(panel: Panel, split: Split, rules: Rules) -> dict[Any, Mask]:
    """The rows of each group's leave-out set, where the rules allow it beside the earlier ones."""
    records = Records.of(panel)
    kept: dict[Any, Mask] = {}
    for name in split.spans:
        with attempt():
            rows = panel.rows_of(split.panel.select(split.rows(name), "").leave_out_set())
            overlapping = [kept[other] for other in kept if split.overlap(other, name)]
            is_apart = all(rules.are_apart(records, rows, other) for other in overlapping)
            if is_apart and rules.allow(records[rows]):
                kept[name] = rows
    return kept


def checked_comparison(
    split: Split, passing: dict[Any, Mask], rules: Rules, accuracy: Accuracy
) -> Comparison:
    """Of the `groups_that_pass`. Another is not named, as that may name a person or a firm."""
    kept = {name: split.spans[name] for name in passing}
    if not kept:
        raise InputError(
            f"No group can be shown: each has no leave-out set, or one with {REFUSED}."
        )
    withheld = [Notice("groups_withheld", GROUPS_WITHHELD)] if len(kept) < len(split.spans) else []
    found = compare_in(replace(split, spans=kept, notices=[*withheld, *split.notices]), accuracy)
    levels = _rounded(found.levels, rules)
    differences = _rounded(found.differences, rules)
    shown = _apart_at_same_firms(split.panel, {k: passing[k] for k in found.levels.index}, rules)
    same_firms = _rounded(found.same_firms[found.same_firms.index.isin(shown)], rules)
    notices = levels.attrs["notices"]
    return replace(
        found, levels=levels, differences=differences, same_firms=same_firms, notices=notices
    )


def _apart_at_same_firms(panel: Panel, sets: dict[Any, Mask], rules: Rules) -> list[Any]:
    """The later groups whose rows at the shared firms, and the first's, may be shown."""
    records = Records.of(panel)
    first, *later = sets
    has_firm = {
        name: np.bincount(records.firm[rows], minlength=panel.firms) > 0
        for name, rows in sets.items()
    }
    released = list(sets.values())
    shown = []
    for name in later:
        is_shared = (has_firm[first] & has_firm[name])[records.firm]
        parts = [sets[first] & is_shared, sets[name] & is_shared]
        is_allowed = is_shared.any() and all(rules.allow(records[part]) for part in parts)
        if is_allowed and all(rules.are_apart(records, *pair) for pair in product(parts, released)):
            released += [*parts, sets[first] & ~is_shared]  # which a subtraction gives
            shown.append(name)
    return shown


def refuse_ids(panel: Panel, by: str | None) -> None:
    if by is not None and is_an_id(panel, covariates.groups(panel, by)):
        raise InputError(f"The groups by {by!r} are IDs, which cannot be shown. Choose others.")


def checked_gap(
    panel: Panel, by: str, reference: str | None, rules: Rules, accuracy: Accuracy, population: bool
) -> pd.DataFrame:
    refuse_ids(panel, by)
    split = Split.by_group(panel, by)
    if len(split.spans) == 2 and len(groups_that_pass(panel, split, rules)) < 2:
        raise InputError(
            f"The gap is withheld: a group has no leave-out set, or one with {REFUSED}."
        )
    sides = Side.both(split)
    is_reference = None if reference is None else covariates.meets(panel, reference)
    records = Records.of(panel)
    compared = np.zeros(panel.observations, bool)
    for side in sides:
        rows = side.place[side.at_shared_firms]
        compared[rows] = True
        if not rules.allow(records[rows]):
            raise InputError(f"The gap is withheld: at the shared firms, a group has {REFUSED}.")
    base = np.zeros_like(compared) if is_reference is None else is_reference & compared
    if base.any() and not (rules.allow(records[base]) and rules.are_apart(records, base, compared)):
        raise InputError(
            f"The gap is withheld: the reference, or what it leaves out, has {REFUSED}. Choose "
            "another, or none."
        )
    table = _rounded(gap_in(split, sides, is_reference, accuracy, population), rules)
    table.attrs["sizes"] = rules.value(table.attrs["sizes"])
    table.attrs["reference"] = reference and masked_condition(panel, reference)
    return table


def checked_projection(
    sample: Panel, formula: str, effect: str, rules: Rules, accuracy: Accuracy, population: bool
) -> pd.DataFrame:
    """A slope is judged as a control's coefficient is, by each worker's and firm's leverage."""
    table = project(sample, formula, effect, population=population, **vars(accuracy))
    given = covariates_of(sample, formula)
    records = Records.of(sample)
    is_used = np.zeros(sample.observations, bool)
    is_used[given.used] = True
    if not rules.allow(records[is_used]):
        raise InputError(f"The regression is withheld: its rows have {REFUSED}.")
    everything = list(range(len(given.names)))
    used = sample.select(is_used, "")
    allowed, _ = releasable_columns(
        used, given.columns.tocsr(), given.terms, everything, rules, joint=False
    )

    # The effects average zero, so the constant tells of whatever the other terms leave out.
    is_whole = allowed == everything
    has_constant = is_whole and rules.are_apart(records, is_used, np.ones_like(is_used))
    shown = [column + 1 for column in allowed]
    if has_constant:
        shown.insert(0, 0)
    if not shown:
        raise InputError(
            f"Every slope is withheld: each rests on {REFUSED}. Merge small levels, and cap "
            "extreme values or take their logarithm."
        )
    attrs = table.attrs
    table = _rounded(table.iloc[shown], rules)
    explained = attrs["explained"] if is_whole else dict.fromkeys(attrs["explained"], np.nan)
    tested = [term for term, columns in given.terms.items() if set(columns) <= set(allowed)]
    table.attrs |= {
        "names": [attrs["names"][k] for k in shown],
        "terms": [attrs["terms"][k] for k in shown],
        "sizes": rules.value(attrs["sizes"]),
        "intervals": {term: rules.value(attrs["intervals"][term]) for term in table.index},
        "tests": {
            k: rules.value(attrs["tests"][k]) | {"df": attrs["tests"][k]["df"]} for k in tested
        },
        "explained": rules.value(explained),
    }
    if not is_whole:
        table.attrs["notices"] = [SLOPES_WITHHELD, *table.attrs["notices"]]
    return table


def _rounded(table: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    table = rules.rounded(table)
    table.attrs["notices"] = [without_values(rules.notice(each)) for each in table.attrs["notices"]]
    table.attrs["remarks"] = [*table.attrs["remarks"], rules.note]
    table.attrs["significant"] = rules.significant
    return displayed(table)
