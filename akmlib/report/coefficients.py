"""Which of the controls' coefficients may leave, judged by what they identify together.

Every combination of coefficients is a weighted sum of outcomes, Σ a_r y_r. A worker's *leverage* is
the largest share of Σ a_r² that their rows hold in any such combination. It is 1 if the combination
is that worker's own wage gap, and 1/n in a mean of n like workers, whatever the coding.
"""

import re
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from akmlib.arrays import Floats, Integers
from akmlib.data import Panel
from akmlib.data.columns import key
from akmlib.data.expressions import parse_expression, uses_of
from akmlib.data.formula import parse
from akmlib.notices import Notice
from akmlib.report.leverages import Leverages
from akmlib.report.rules import DOMINANT, Rules

# The check is dense in the columns, and nobody reads more of them in a report.
MOST_CHECKED = 500
_QUOTED = r"'[^']*'|\"[^\"]*\""
_NUMBER = r"(?<![\w`])\d[\d._e]*"


@dataclass(frozen=True)
class Clearance:
    """The `names` that may be shown, and the workers whom the whole design singles out."""

    names: list[str]
    exposed: pd.Index = field(default_factory=lambda: pd.Index([]))

    @classmethod
    def of(cls, panel: Panel, rules: Rules) -> Self:
        """For the sample on which the controls were fitted: under a first step, the whole panel."""
        controls = panel.controls
        if controls is None or len(panel.coefficients) > MOST_CHECKED:
            return cls([])
        design = controls.design.rows(panel.position)
        fit = panel.control_fit
        identified = set(fit.coefficients.index) - fit.spare
        fitted = [k for k, name in enumerate(controls.names) if name in identified]
        joint = panel.first_step is None
        kept, exposed = releasable_columns(panel, design, controls.terms, fitted, rules, joint)
        # A normalised coefficient mixes others, which may be withheld.
        mixed = frozenset() if rules.are_off else fit.normalised
        names = [controls.names[k] for k in kept if controls.names[k] not in mixed]
        return cls(names, panel.worker_ids[exposed])


def releasable_columns(
    panel: Panel,
    design: sparse.csr_array,
    terms: dict[str, list[int]],
    fitted: list[int],
    rules: Rules,
    joint: bool,
) -> tuple[list[int], list[int]]:
    """The columns whose coefficients may be shown, and the workers whom the design singles out.

    The `fitted` columns stand beside both sets of effects (`joint`), or beside a constant alone.
    """
    named = _nameable(panel, design.tocsc(), terms, rules.minimum)
    if rules.are_off or not fitted:
        return named, []
    if len(fitted) < design.shape[1]:
        design = design[:, fitted]
    cleared = Leverages(panel, design, joint)
    kept = [place for place, column in enumerate(fitted) if column in named]
    exposed = []
    for side, units, limit in _limits(panel, rules.minimum, joint):
        for rows, unit in cleared.suspects(units, limit):
            if side == "worker" and np.linalg.norm(rows, 2) ** 2 > limit[unit]:
                exposed.append(unit)
            kept = _within_limit(rows, limit[unit], cleared.coefficients, kept)
    withheld = set(fitted) - {fitted[place] for place in kept}
    return [column for column in named if column not in withheld], exposed


def variance_parts(panel: Panel, exposed: pd.Index, minimum: int) -> pd.Series:
    """`panel.variance_parts`, unless they would give away the coefficient of a few workers.

    Three digits of the raw variance are safe if those workers add far less than the last of them.
    """
    parts = panel.variance_parts
    parts = parts.mask(parts.abs() < 1e-9 * parts.max(), 0)  # what is left there is rounding
    if not 0 < len(exposed) < minimum:
        return parts
    theirs = np.repeat(panel.worker_ids.isin(exposed), panel.network.worker_rows)
    mean = partial(np.average, weights=panel.weights)
    added = sum(mean(theirs * (y - mean(y)) ** 2) for y in (panel.raw_outcome, panel.outcome))
    digits = 2 - int(np.floor(np.log10(parts.iloc[0])))
    coarse = parts.round(digits).astype(object)
    if added > 10.0**-digits / 10:
        coarse.iloc[:-1] = "withheld"
    return coarse


def masked_terms(panel: Panel, shown: list[str]) -> dict[str, str]:
    """Each term, less any value in it that may point at somebody, as in I(name == 'Smith')."""
    terms = {} if panel.controls is None else panel.controls.terms
    names, masked = [] if panel.controls is None else panel.controls.names, {}
    for term, columns in terms.items():
        picks_out = _reads_id(panel, term) or re.search(r"[=<>]|\b(is)?in\b|contr|between", term)
        hidden = re.sub(_QUOTED + f"|{_NUMBER}" * bool(picks_out), "…", term)
        masked[term] = term if {names[k] for k in columns} & set(shown) else hidden
    return masked


def masked_condition(panel: Panel, condition: str) -> str:
    """A condition on the rows, less any text in it, and any number that may be an ID or a wage."""
    private = set(map(key, [*panel.roles.ids, panel.roles.outcome]))
    if private.isdisjoint(map(key, uses_of([parse_expression(condition)]))):
        return re.sub(_QUOTED, "…", condition)
    return re.sub(f"{_QUOTED}|{_NUMBER}", "…", condition)


def without_values(notice: str) -> str:
    """A notice that names terms of a formula, less any quoted text in them."""
    if isinstance(notice, Notice) and isinstance(terms := notice.facts.get("terms"), str):
        return notice.with_facts(terms=re.sub(_QUOTED, "…", terms))
    return notice


def _reads_id(panel: Panel, term: str) -> bool:
    return not set(map(key, panel.roles.ids)).isdisjoint(map(key, parse(term).uses))


def _nameable(
    panel: Panel, design: sparse.csc_array, terms: dict[str, list[int]], minimum: int
) -> list[int]:
    """The columns whose very name is harmless. A level of one worker or firm amounts to an ID."""
    network = panel.network
    units = [network.on_rows(network.worker), network.on_rows(network.firm)]
    needed = [max(minimum, 2), min(max(minimum, 2), panel.firms)]

    def has_enough(rows: Integers) -> bool:
        # Most columns show enough units in a few of their rows.
        return any(
            all(len(pd.unique(unit[some])) >= n for unit, n in zip(units, needed, strict=True))
            for some in (rows[:: 1 + len(rows) // 10_000], rows)
        )

    named = []
    for term, columns in terms.items():
        if _reads_id(panel, term):
            continue
        levels = {column: _rows_named(design, column) for column in columns}
        is_base = np.ones(panel.observations, bool)
        for rows, _ in levels.values():
            is_base[rows] = False
        # Every level is measured against the base, so that must be large enough too.
        has_base = is_base.any() and all(is_dummy for _, is_dummy in levels.values())
        if not has_base or has_enough(np.flatnonzero(is_base)):
            named += [column for column, (rows, _) in levels.items() if has_enough(rows)]
    return sorted(named)


def _rows_named(design: sparse.csc_array, column: int) -> tuple[Integers, bool]:
    """The rows that a column is about, and whether it is a dummy, in whatever coding."""
    entries = slice(*design.indptr[column : column + 2])
    rows = design.indices[entries]
    values = design.data[entries]
    if not len(values):
        return rows, True
    highest = values == values.max()
    if np.isin(values, (-1, 0, 1)).all():  # a sum contrast is −1 at a level that it does not name
        return rows[values > 0], True
    if highest.all() or (len(rows) == design.shape[0] and np.ptp(values[~highest]) == 0):
        return rows[highest], True
    return rows[values != 0], False


def _limits(panel: Panel, minimum: int, joint: bool) -> list[tuple[str, Integers, Floats]]:
    """Each row's worker and firm, and the leverage that each of them may have."""
    network = panel.network
    most = 1 / minimum + 1e-9
    worker = np.full(network.workers, most)
    if not joint:  # there is a constant too, and the sample's mean is no secret
        worker -= network.worker_degree / network.total
    # A large firm weighs as much in any mean, so it may have four times the odds of its size.
    size = network.firm_degree / network.total
    firm = np.maximum(most, 4 * size / (1 + 3 * size))
    # Set against all other rows, a firm that is half of a level has about this leverage.
    firm = np.minimum(firm, DOMINANT * (1 - size))
    return [
        ("worker", network.on_rows(network.worker), worker),
        ("firm", network.on_rows(network.firm), firm),
    ]


def _within_limit(rows: Floats, limit: float, coefficients: Floats, kept: list[int]) -> list[int]:
    """`kept`, less the coefficients that give the unit with these `rows` too much leverage."""
    kept = [
        k for k, own in zip(kept, coefficients[kept] @ rows.T, strict=True) if own @ own <= limit
    ]
    while kept:
        basis, triangle = np.linalg.qr(coefficients[kept].T)
        _, roots, directions = np.linalg.svd(rows @ basis, full_matrices=False)
        if roots[0] ** 2 <= limit:
            break
        # Each passes alone, so drop the one that does most for the worst combination.
        combination = solve_triangular(triangle, directions[0])
        pull = coefficients[kept] @ rows.T @ rows @ basis @ directions[0]
        kept.pop(int(np.abs(combination * pull).argmax()))
    return kept
