"""IDs that are not one worker or one firm: a code for nobody, and a firm cut into pieces.

An ID's spelling alone is no evidence, since IDs may start at 0. Its rows must bear it out.
"""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers
from akmlib.errors import InputError

if TYPE_CHECKING:
    from akmlib.panel.panel import Panel

LIKE_A_CODE = r"(?i)0+(\.0+)?|-\d+(\.\d+)?|9{3,}[78]?(\.0+)?|n/?a|x+|\W+"
SAYS_NOBODY = (
    r"(?i)unknown|missing|none|null|nan|n/a|nobody|unemployed|no.?(firm|employer|job)"
    r"|not.?(known|available|employed)|inconnu|unbekannt|desconocido"
)
# Only an ID with this many rows, and this share of them all, can move a share.
FEWEST_ROWS = 30
LEAST_SHARE = 0.002
# What bears out a code: so many times the rows of the largest true ID, or a mean pay so many of the
# firms' standard deviations from theirs. A worker far larger than any other is no person at all.
LARGER = 3
FAR_LARGER = 10
FAR_PAY = 3.5
FEWEST_FIRMS = 20
SAMPLE = 1000  # IDs, which show what the others are like
TOGETHER = 0.6
FEW_VALUES = 500  # as years or sexes have, and employers do not


def refuse_nobody(panel: "Panel") -> None:
    network = panel.network
    sides = [
        ("worker", panel.worker_ids, network.worker_rows),
        ("firm", panel.firm_ids, network.firm_rows),
    ]
    for side, ids, rows in sides:
        column = ids.names[0]  # of a composite ID, only the first part need be a code
        if rows.max() < FEWEST_ROWS or panel.roles.settles_codes(column):
            continue
        if (place := _nobody(panel, side, ids.get_level_values(0), rows)) is not None:
            code = ids.get_level_values(0)[place]
            raise InputError(
                f"The {side} {str(code)!r} has {rows[place] / panel.observations:.1%} of the rows, "
                f"and is unlike the others, as a code for no {side} would be. If it is one, give "
                f"--missing={code} (missing=[{_plain(code)!r}]). If it is a true {side}, give "
                f"--missing {column}= with no code (missing={{{column!r}: []}})."
            )


def _nobody(panel: "Panel", side: str, ids: pd.Index, rows: Integers) -> int | None:
    """The place of an ID that stands for nobody, if there is one."""
    enough = max(FEWEST_ROWS, LEAST_SHARE * panel.observations)
    large = np.flatnonzero(rows >= enough)
    if not len(large) or len(ids) < 2:
        return None
    sample = [str(each).strip() for each in ids[:: 1 + len(ids) // SAMPLE]]
    spelled = {place: str(ids[place]).strip() for place in large.tolist()}
    apart = [place for place, text in spelled.items() if _stands_apart(text, sample)]
    codes = [place for place, text in spelled.items() if re.fullmatch(LIKE_A_CODE, text)]
    if apart:
        return max(apart, key=lambda place: rows[place])

    largest_other = np.delete(rows, codes).max(initial=0)
    # Where the workers are numbered from 0, so are the firms.
    counts_from_zero = side == "firm" and _has_ordinary_zero(panel)
    for place in codes:
        is_expected = counts_from_zero and spelled[place] == "0"
        if 0 < LARGER * largest_other <= rows[place] and not is_expected:
            return place
        if side == "firm" and _pays_apart(panel, place, codes):
            return place
    first, second = np.partition(rows, -2)[[-1, -2]]
    return int(rows.argmax()) if side == "worker" and first >= FAR_LARGER * second else None


def _has_ordinary_zero(panel: "Panel") -> bool:
    rows = panel.network.worker_rows
    return str(panel.worker_ids[0]) == "0" and rows[0] <= rows[1:].max(initial=0)


def _pays_apart(panel: "Panel", place: int, codes: list[int]) -> bool:
    network = panel.network
    if panel.firms < FEWEST_FIRMS:
        return False
    means = network.sum_by_firm(network.sum_by_match(panel.raw_outcome)) / network.firm_rows
    others, rows = np.delete(means, codes), np.delete(network.firm_rows, codes)
    gap = abs(means[place] - np.average(others, weights=rows))
    spread = np.sqrt(np.cov(others, aweights=rows, ddof=0))
    return bool(gap > FAR_PAY * spread and gap > panel.raw_outcome.std())


def _stands_apart(text: str, others: list[str]) -> bool:
    """Whether it says "nobody", or is a word, a negative number or nines where others are not."""

    def is_rare(pattern: str) -> bool:
        alike = [other for other in others if re.fullmatch(pattern, other)]
        return len(alike) <= 5 and len(alike) < 0.1 * len(others)

    patterns = [r"\D+", r"-\d+(\.\d+)?"]
    if re.fullmatch(r"9{3,}[78]?", text):
        patterns.append(rf".{{{len(text) - 1},}}")  # longer than the others, by two digits
    is_odd = any(re.fullmatch(pattern, text) and is_rare(pattern) for pattern in patterns)
    return is_odd or bool(re.fullmatch(SAYS_NOBODY, text))


def _plain(code: Any) -> Any:
    return code.item() if isinstance(code, np.generic) else code


def refuse_split_firms(panel: "Panel") -> None:
    """A firm's ID must hold neither a trait of the worker nor the time."""
    network = panel.network
    if network.matches == network.workers:
        return  # with no mover there is nothing to judge by
    ids = panel.firm_ids
    if isinstance(ids, pd.MultiIndex):
        for name, codes in zip(ids.names, map(np.asarray, ids.codes), strict=True):
            employer = pd.factorize(ids.droplevel(name))[0]
            if _splits_network(panel, codes):
                raise InputError(
                    f"Next to nobody's {name!r} changes, and it is part of the firm's ID. That "
                    "splits the network, of which OLS and KSS would keep one part. Take it out of "
                    f"the ID, and use compare or gap by {name!r}, or choose one value with --where."
                )
            if _splits_jobs(panel, codes, employer):
                raise InputError(
                    f"{name!r} changes with time, and is part of the firm's ID. So one job counts "
                    "as several matches, and noise that lasts through it would pass for effects. "
                    "Take it out of the ID. To see premiums change, use compare with a window."
                )
    if _is_renamed_each_period(panel):
        raise InputError(
            "Each firm is seen in one period only, and its staff then move on together, as when "
            "the time is part of its ID. One job then "
            "counts as several matches, and noise that lasts through it would pass for "
            "effects. Take the time out of the ID, and use compare with a window to see premiums "
            "change. If no firm does outlast a period, leave out --time."
        )


def _is_renamed_each_period(panel: "Panel") -> bool:
    """Whether each firm lasts one period, and its staff then mostly go on to one other together."""
    network = panel.network
    if panel.firms < FEWEST_FIRMS or network.observations > 1.1 * network.matches:
        return False
    if not (panel.period.any() and network.is_same_within(network.firm, panel.period)):
        return False
    order = np.lexsort((panel.period[network.row_start], network.worker))
    firm = network.firm[order]
    moves = pd.DataFrame({"from": firm[:-1], "to": firm[1:]})[np.diff(network.worker) == 0]
    together = moves.value_counts().groupby("from").max().sum()
    return bool(together > TOGETHER * len(moves))


def _splits_network(panel: "Panel", part: Integers) -> bool:
    """A few miscoded rows may cross, and the leave-out set then drops their workers."""
    network = panel.network
    movers = network.movers
    is_move = movers.worker[1:] == movers.worker[:-1]
    crossings = np.count_nonzero(np.diff(part[movers.firm])[is_move])
    commonest = np.bincount(part, network.firm_rows).max() / network.observations
    return crossings < 0.02 * is_move.sum() and commonest < 0.95


def _splits_jobs(panel: "Panel", part: Integers, employer: Integers) -> bool:
    """Whether this part of the ID tells the time, and most moves are only a change of it."""
    network = panel.network
    if part.max() >= FEW_VALUES:
        return False
    if panel.period.any():
        on_rows = network.on_rows(part[network.firm])
        of_period = np.zeros(panel.period.max() + 1, part.dtype)
        of_period[panel.period] = on_rows
        tells_time = np.array_equal(of_period[panel.period], on_rows)
    else:
        tells_time = network.is_mover[network.worker_rows > 1].mean() > 0.9
    jobs = network.worker.astype(np.int64) * (employer.max() + 1) + employer[network.firm]
    moves = network.matches - network.workers
    return tells_time and len(np.unique(jobs)) - network.workers < moves / 2
