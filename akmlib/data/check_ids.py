"""IDs that are not one worker or one firm: a code for nobody, and a firm cut into pieces.

An ID's spelling alone is no evidence, since IDs may start at 0. Its rows must bear it out.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers
from akmlib.data.blocks import Block
from akmlib.data.rows import Rows
from akmlib.errors import InputError

LIKE_A_CODE = r"(?i)\D*0+(\.0+)?|-\d+(\.\d+)?|9{3,}[78]?(\.0+)?|n/?a|x+|\W+"
SAYS_NOBODY = (
    r"(?i)unknown|missing|none|null|nan|n/a|nobody|unemployed|no.?(firm|employer|job)"
    r"|not.?(known|available|employed)|inconnu|unbekannt|desconocido|9{7,}"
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
# Four in five staff stay with a firm from year to year. Fewer of a class keep one teacher.
TOGETHER = 0.8
FEW_VALUES = 500  # as years or sexes have, and employers do not


def refuse_nobody(panel: Rows) -> None:
    network = panel.network
    sides = {"worker": (panel.worker_ids, network.worker), "firm": (panel.firm_ids, network.firm)}
    for side, (ids, node) in sides.items():
        if isinstance(ids, pd.MultiIndex):  # whose first part is the one to be a code
            node = np.asarray(ids.codes[0])[node]
            ids = ids.levels[0]
        column = ids.name
        rows = np.bincount(node, network.count, len(ids))
        if panel.roles.codes.is_settled(column):
            continue
        if (place := _nobody(panel, side, ids, node, rows)) is not None:
            code = ids[place]
            raise InputError(
                f"The {side} {str(code)!r} has {rows[place] / panel.observations:.1%} of the rows, "
                f"and is unlike the others, as a code for no {side} would be. If it is one, give "
                f"--missing={code} (missing=[{_plain(code)!r}]). If it is a true {side}, give "
                f"--missing {column}= with no code (missing={{{column!r}: []}})."
            )


def _nobody(panel: Rows, side: str, ids: pd.Index, node: Integers, rows: Floats) -> int | None:
    """The place of an ID that stands for nobody, if there is one."""
    enough = max(FEWEST_ROWS, LEAST_SHARE * panel.observations)
    large = np.flatnonzero(rows >= enough)
    if not len(large) or len(ids) < 2:
        return None
    sample = [str(each).strip() for each in ids[:: 1 + len(ids) // SAMPLE]]
    spelled = {place: str(ids[place]).strip() for place in large.tolist()}
    apart = [place for place, text in spelled.items() if _stands_apart(text, sample)]
    codes = [
        place
        for place, text in spelled.items()
        if re.fullmatch(LIKE_A_CODE, text) or _is_rare(r"\D+", text, sample)
    ]
    if apart:
        return max(apart, key=lambda place: rows[place])

    largest_other = np.delete(rows, codes).max(initial=0)
    # Where the workers are numbered from 0, so are the firms.
    counts_from_zero = side == "firm" and _has_ordinary_zero(panel)
    for place in codes:
        is_expected = counts_from_zero and spelled[place] == "0"
        if 0 < LARGER * largest_other <= rows[place] and not is_expected:
            return place
        if side == "firm" and _pays_apart(panel, node, rows, place, codes):
            return place
    first, second = np.partition(rows, -2)[[-1, -2]]
    return int(rows.argmax()) if side == "worker" and first >= FAR_LARGER * second else None


def _has_ordinary_zero(panel: Rows) -> bool:
    rows = panel.network.worker_rows
    return str(panel.worker_ids[0]) == "0" and rows[0] <= rows[1:].max(initial=0)


def _pays_apart(panel: Rows, firm: Integers, rows: Floats, place: int, codes: list[int]) -> bool:
    if np.count_nonzero(rows) < FEWEST_FIRMS:
        return False
    outcomes = panel.blocks.unweighted.by_match()
    totals = np.bincount(firm, panel.network.count * outcomes.mean, len(rows))
    means = totals / rows.clip(1)
    others, rows = np.delete(means, codes), np.delete(rows, codes)
    gap = abs(means[place] - np.average(others, weights=rows))
    spread = np.sqrt(np.cov(others, aweights=rows, ddof=0))
    return bool(gap > FAR_PAY * spread and gap**2 > outcomes.variance)


def _stands_apart(text: str, others: list[str]) -> bool:
    """Whether it says "nobody", or is a word or a code of a shape that the other IDs lack."""
    if re.fullmatch(SAYS_NOBODY, text):
        return True
    if re.fullmatch(r"9{3,}[78]?", text):
        return _is_rare(rf".{{{len(text) - 1},}}", text, others)  # longer by two digits
    if text == "0":
        return min(len(other) for other in others if other != text) > 3
    is_word = not re.search(r"\d", text) and _is_rare(r".*[^\d.+-].*", text, others)
    return is_word or _is_rare(r"-\d+(\.\d+)?", text, others)


def _is_rare(shape: str, text: str, others: list[str]) -> bool:
    """Whether the text has this shape, and few others have."""
    if not re.fullmatch(shape, text):
        return False
    alike = sum(bool(re.fullmatch(shape, other)) for other in others)
    return alike <= 5 and alike < 0.1 * len(others)


def _plain(code: Any) -> Any:
    return code.item() if isinstance(code, np.generic) else code


def refuse_split_firms(panel: Rows) -> None:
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
                    "Take it out of the ID. For an effect of each firm in each period, give it as "
                    "--time and use `akmlib drift` (akm.drift)."
                )
    if _is_renamed_in_time(panel):
        raise InputError(
            "All the firms end at one time, and their staff go on together under new IDs, as when "
            "the period is part of the ID. One job then counts as several matches, and noise that "
            "lasts through it would pass for effects. Take the time out of the ID. For an effect "
            "of each firm in each period, then use `akmlib drift` (akm.drift). If they truly are "
            "new firms, leave out --time."
        )


def _is_renamed_in_time(panel: Rows) -> bool:
    """Whether no firm outlasts some period, and its staff then mostly go to one other firm."""
    if panel.period_labels is None:
        return False
    network = panel.network
    start, end = panel.blocks.collect(_first_and_last_periods)
    periods = int(end.max()) + 1
    lasts = np.cumsum(np.bincount(start, minlength=periods) - np.bincount(end, minlength=periods))
    if lasts[start.min() : -1].all():
        return False  # some job goes on from each period to the next
    jobs = pd.DataFrame({"worker": network.worker, "firm": network.firm, "start": start})
    jobs["era"] = np.cumsum(np.append(0, lasts == 0))[start]
    if jobs["era"].nunique() < 2 or jobs.groupby("firm")["era"].nunique().max() > 1:
        return False
    jobs = jobs.sort_values(["worker", "start"])
    before = jobs.shift()
    is_across = (jobs["worker"] == before["worker"]) & (jobs["era"] > before["era"])
    moves = pd.DataFrame({"from": before["firm"], "to": jobs["firm"]})[is_across].value_counts()
    if moves.sum() < max(FEWEST_ROWS, network.workers / 10):
        return False
    some = jobs.iloc[:: 1 + len(jobs) // SAMPLE]
    spelled = zip(panel.firm_ids[some["firm"]], panel.period_labels[some["start"]], strict=True)
    names_period = all(
        len(str(period)) > 3 and str(period) in str(firm) for firm, period in spelled
    )
    return names_period or moves.groupby("from").max().sum() > TOGETHER * moves.sum()


def _first_and_last_periods(block: Block) -> tuple[Integers, Integers]:
    first = block.network.row_start
    return block.period[first], block.period[first + block.network.count - 1]


def _splits_network(panel: Rows, part: Integers) -> bool:
    """A few miscoded rows may cross, and the leave-out set then drops their workers."""
    network = panel.network
    movers = network.movers
    is_move = movers.worker[1:] == movers.worker[:-1]
    crossings = np.count_nonzero(np.diff(part[movers.firm])[is_move])
    commonest = np.bincount(part, network.firm_rows).max() / network.observations
    return crossings < 0.02 * is_move.sum() and commonest < 0.95


def _splits_jobs(panel: Rows, part: Integers, employer: Integers) -> bool:
    """Whether this part of the ID tells the time, and most moves are a change of it alone."""
    network = panel.network
    if part.max() >= min(FEW_VALUES, employer.max()):
        return False
    if panel.period_labels is None:
        tells_time = network.is_mover[network.worker_rows > 1].mean() > 0.9
    else:
        shape = len(panel.period_labels), part.max() + 1

        def counted(block: Block, own: Integers) -> Integers:
            cell = np.ravel_multi_index((block.period, block.network.on_rows(own)), shape)
            return np.bincount(cell, minlength=np.prod(shape)).reshape(shape)

        rows = panel.blocks.add_up(counted, part[network.firm])
        tells_time = rows.max(axis=1).sum() > 0.9 * network.observations
    jobs = network.worker.astype(np.int64) * (employer.max() + 1) + employer[network.firm]
    moves = network.matches - network.workers
    return tells_time and len(np.unique(jobs)) - network.workers < moves / 2
