"""The output check between the groups of a comparison: what could be had by subtracting them."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from functools import cache

import numpy as np

from akmlib.arrays import Mask
from akmlib.disclosure import Profile, Rules, alike
from akmlib.inference.in_groups import Estimate, Question
from akmlib.inference.splits import Split
from akmlib.inference.windows import Spans
from akmlib.notices import Notice

SAME_WITHHELD = Notice(
    "same_firms_withheld",
    "A difference at the same firms is withheld, since it would reveal a few firms. Most often "
    "only a few are not shared, and it is then much like the difference over all firms.",
)


def kept_apart(
    split: Split, question: Question, found: dict[Hashable, Estimate], rules: Rules
) -> tuple[dict[Hashable, Estimate], list[Notice]]:
    """Less each group, and each difference at the same firms, that would reveal a few units.

    Any two groups can be subtracted, and so can the first one's rows at two others' firms.
    """
    panel = split.panel
    rows = cache(lambda name: panel.rows_of(split.linked(name, question.sample)))

    names = list(found)
    for number in range(len(found[names[0]].profiles[None])):
        names = alike({name: found[name].profiles[None][number] for name in names})
    kept: dict[Hashable, Estimate] = {}
    for name in names:
        if _is_apart(split, name, list(kept), rows, rules):
            kept[name] = found[name]
    if not question.at_same_firms:
        return kept, []

    first, *later = kept
    sharing = [
        name
        for name in later
        if first in kept[name].at_firms_of
        and name in kept[first].at_firms_of
        and all(map(Profile.is_like, kept[name].profiles[first], kept[first].profiles[name]))
    ]
    shown: list[Hashable] = []
    derived: list[Mask] = []
    for name in sharing:
        shared = panel.firm_ids.isin(kept[first].firms) & panel.firm_ids.isin(kept[name].firms)
        if len(sharing) > 1:
            own = rows(first) & panel.network.on_rows(shared[panel.network.firm])
            if not all(rules.are_apart(panel, own, other) for other in derived):
                continue
            derived += [own, rows(first) & ~own]
        shown.append(name)
    at_firms_of = {name: kept[first].at_firms_of[name] for name in shown}
    kept[first] = kept[first]._replace(at_firms_of=at_firms_of)
    return kept, [SAME_WITHHELD] if len(shown) < len(later) else []


def _is_apart(
    split: Split, name: Hashable, shown: list[Hashable], rows: Callable[..., Mask], rules: Rules
) -> bool:
    """Whether a group may join those `shown`. Only windows share rows."""
    overlapping = [other for other in shown if split.overlap(other, name)]
    if not all(rules.are_apart(split.panel, rows(other), rows(name)) for other in overlapping):
        return False
    for signs in _sums({other: split.spans[other] for other in shown}, name, split.spans[name]):
        in_any = np.any([rows(each) for each in signs], axis=0)
        cancels = sum(sign * rows(each).astype(np.int16) for each, sign in signs.items()) == 0
        if not rules.allow_rest(split.panel, in_any, in_any & cancels):
            return False
    return True


def _sums(shown: Spans, name: Hashable, span: range) -> Iterator[Counter]:
    """The ways in which a window and two others or more add up to one run of periods, or to none.

    Thus 2001-2007, less 2001-2003 and 2004-2006, leaves the year 2007. Each has a sign, 1 or −1.
    """
    to_start, from_stop = _paths(shown, span.start), _paths(shown, span.stop)
    if span.stop in to_start:  # the others already span it
        to_start, from_stop = {span.stop: to_start[span.stop]}, {span.stop: {}}
    for before in to_start.values():
        for after in from_stop.values():
            signs = Counter({name: 1, **after})
            signs.subtract(before)
            if len(signs) > 2 and min(signs.values()) < 0:
                yield signs


def _paths(spans: Spans, start: int) -> dict[int, dict[Hashable, int]]:
    """Each boundary that windows lead to from this one, with those walked forwards or back."""
    paths: dict[int, dict[Hashable, int]] = {start: {}}
    waiting = [start]
    while waiting:
        here = waiting.pop(0)
        for name, span in spans.items():
            for near, far, sign in [(span.start, span.stop, 1), (span.stop, span.start, -1)]:
                if near == here and far not in paths:
                    paths[far] = paths[here] | {name: sign}
                    waiting.append(far)
    return paths
