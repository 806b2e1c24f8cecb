"""Which of the controls' coefficients may leave, judged by what they identify together.

Every combination of coefficients is a weighted sum of outcomes, Σ a_r y_r. A worker's *leverage* is
the largest share of Σ a_r² that their rows hold in any such combination. It is 1 if the combination
is that worker's own wage gap, and 1/n in a mean of n like workers, whatever the coding. That tests
the weights. Each worker's and firm's part in the coefficients themselves is tested next.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from akmlib.arrays import Floats, Integers, column_blocks
from akmlib.data import Panel
from akmlib.data.columns import key
from akmlib.data.formula import parse
from akmlib.disclosure.leverages import Leverages
from akmlib.disclosure.rules import MOST, SHARPLY, Rules, singles_out, stands_out

# The check is dense in the columns, and nobody reads more of them in a report.
MOST_CHECKED = 500
LARGEST_FIRMS = 20  # for which to try the combination that is most theirs


def releasable_controls(panel: Panel, rules: Rules) -> list[str]:
    """For the sample on which the controls were fitted: under a first step, the whole panel."""
    controls = panel.controls
    if controls is None or len(panel.coefficients) > MOST_CHECKED:
        return []
    fit = panel.control_fit
    identified = set(fit.coefficients.index) - fit.spare
    fitted = [k for k, name in enumerate(controls.names) if name in identified]
    design = panel.blocks.whole.design.rows()
    regressed = None if panel.first_step is None else panel.deflated.whole.outcome
    kept = releasable_columns(panel, design, controls.terms, fitted, rules, regressed)
    # A normalised coefficient mixes others, which may be withheld.
    shown = set(fit.coefficients.index) - (set() if rules.are_off else fit.normalised)
    return [controls.names[k] for k in kept if controls.names[k] in shown]


def releasable_columns(
    panel: Panel,
    design: sparse.csr_array,
    terms: dict[str, list[int]],
    fitted: list[int],
    rules: Rules,
    regressed: Floats | None,
) -> list[int]:
    """The columns whose coefficients may be shown.

    `regressed` has the values that were regressed on the `fitted` columns and a constant. Without
    it, the columns are the panel's joint controls, which stand beside both sets of effects.
    """
    named = _nameable(panel, design.tocsc(), terms, rules.minimum)
    if rules.are_off or not fitted:
        return named
    if len(fitted) < design.shape[1]:
        design = design[:, fitted]
    joint = regressed is None
    cleared = Leverages(panel, design, joint)
    kept = [place for place, column in enumerate(fitted) if column in named]
    for units, limit in _limits(panel, rules.minimum, joint):
        for rows, unit in cleared.suspects(units, limit):
            kept = _within_limit(rows, limit[unit], cleared.coefficients, kept)

    values = cleared.residual() if regressed is None else regressed
    of_workers, of_firms = cleared.scores(values)
    # A joint coefficient's parts are residuals, and among a few firms' noise one is often large.
    fails = stands_out if joint else singles_out
    for scores in (of_workers, of_firms):
        kept = [k for k, own in _parts(scores, cleared, kept) if not fails(own)]
    if not joint:
        kept = _without_any_firm(of_firms, cleared, kept)
        # The squares of these parts add up to a standard error's.
        _, of_firms = cleared.scores(values - cleared.fitted(values))
        kept = [
            k for k, own in _parts(of_firms, cleared, kept) if not stands_out(own, times=SHARPLY)
        ]
    withheld = set(fitted) - {fitted[place] for place in kept}
    return [column for column in named if column not in withheld]


def _parts(
    scores: sparse.csr_array, cleared: Leverages, kept: list[int]
) -> Iterator[tuple[int, Floats]]:
    """Each of these coefficients, with every unit's part in it."""
    weights = cleared.on_coefficients[:, kept]
    blocks = column_blocks(scores.shape[0], len(kept))
    parts = (each for block in blocks for each in (scores @ weights[:, block]).T.copy())
    return zip(kept, parts, strict=True)


def _without_any_firm(scores: sparse.csr_array, cleared: Leverages, kept: list[int]) -> list[int]:
    """`kept`, less the coefficients that would together give one firm's value.

    With one large firm in the base level, each slope is noisy, but their mean is that firm's.
    """
    covariance = cleared.inverse @ cleared.inverse.T
    while kept:
        weights = cleared.on_coefficients[:, kept]
        parts = scores @ weights
        # Weighted by their precision, the coefficients give each firm's own fitted value.
        combinations = np.linalg.solve(covariance[np.ix_(kept, kept)], parts.T).T
        largest = np.argsort(-np.sum(parts * combinations, axis=1))[:LARGEST_FIRMS]
        firm = next((j for j in largest if stands_out(parts @ combinations[j])), None)
        if firm is None:
            break
        kept.pop(int(np.abs(parts[firm] * combinations[firm]).argmax()))
    return kept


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


def _limits(panel: Panel, minimum: int, joint: bool) -> list[tuple[Integers, Floats]]:
    """Each row's worker and firm, and the leverage that each of them may have."""
    network = panel.network
    most = 1 / minimum + 1e-9
    worker = np.full(network.workers, most)
    if not joint:  # there is a constant too, and the sample's mean is no secret
        worker -= network.worker_degree / network.total
    # Set against all other rows, a firm that has this part of a level has about this leverage.
    firm = MOST * (1 - network.firm_degree / network.total)
    return [(network.on_rows(network.worker), worker), (network.on_rows(network.firm), firm)]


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
