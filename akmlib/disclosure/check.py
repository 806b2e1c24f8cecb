"""The way out for any result: its numbers are rounded, and its words point at nobody."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from akmlib.data import Panel
from akmlib.data.capped import IMPUTED, percent
from akmlib.data.columns import key
from akmlib.data.expressions import Factor, parse_expression
from akmlib.data.formula import parse
from akmlib.disclosure.rules import DIGITS, MOST, Rules, singles_out
from akmlib.disclosure.values import rare_values, without
from akmlib.errors import InputError, attempt
from akmlib.notices import Notice

Result = TypeVar("Result", pd.DataFrame, pd.Series)

REFUSED = "too few workers or firms, or one with too large a part"
OTHERS = "other groups"
# The names of counts, in a table and in a notice, and of numbers that tell nothing of the data.
COUNTS = re.compile(
    r"(same_firms_|all_)?(observations|rows|workers|firms|movers|moves|matches|components|spellings)"
    r"(_[ab]|_up|_down)?"
)
HARMLESS = {"draws", "joint_df", "group", "less"}


class OutputCheck:
    """For the results on one panel. `expressions` and a `formula` are what else the user wrote.

    An analysis asks the `rules` which of its numbers may leave, and returns them `released`.
    """

    def __init__(
        self, panel: Panel, minimum_count: int, *expressions: Any, formula: str | None = None
    ) -> None:
        self.panel = panel
        self.rules = Rules(minimum_count)
        self._expressions = [*panel.conditions, panel.roles.capped_where, *expressions]
        self._formulas = [each for each in (panel.roles.controls, formula) if each]
        if not self.rules.are_off and (panel.period_means is not None or panel.first_step):
            # What is fitted on all rows is taken from the pay of every sample and group.
            pay = panel.raw_outcome - np.average(panel.raw_outcome, weights=panel.weights)
            squares = pay**2 if panel.weights is None else panel.weights * pay**2
            parts = panel.network.sum_by_worker(panel.network.sum_by_match(squares))
            cause = "one worker has too large a part in the variance of pay"
            self.require(not singles_out(parts), "Every result", cause)

    def require(self, is_allowed: Any, subject: str, cause: str = f"it rests on {REFUSED}") -> None:
        if not is_allowed:
            raise InputError(
                f"{subject} is withheld by the output check, since {cause}. A number needs "
                f"{self.rules.minimum:,} workers and firms, of which none gives over {MOST:.0%} "
                "of it. Add data, take logs, or leave out extreme pay or a very large employer "
                "with --where. --minimum-count 1 turns the check off."
            )

    def released(self, result: Result) -> Result:
        """Rule 4 for every cell, and any rare value taken out of the labels and the notes."""
        if self.rules.are_off:
            return result
        rounded: Any
        if isinstance(result, pd.Series):
            rounded = result.map(self.rules.number)
        else:
            rounded = result.copy()
            for name in result.columns.difference(list(HARMLESS)):
                rounded[name] = self._rounded(result[name])
        if result.index.nlevels == 1 and result.index.dtype.kind == "O":
            rounded = rounded.rename(index=self._words)
        note = (
            f"Counts are rounded to multiples of {self.rules.minimum:,}, and other numbers to "
            "three significant digits."
        )
        rounded.attrs = self._words(result.attrs) | {"significant": DIGITS}
        rounded.attrs["remarks"] = [*rounded.attrs.get("remarks", []), note]
        return rounded

    def text(self, text: str) -> str:
        """With rare values hidden, and counts rounded. Only a `Notice` holds counts."""
        if self.rules.are_off:
            return text
        if not isinstance(text, Notice):
            for written in sorted(self._hidden, key=len, reverse=True):
                text = text.replace(written, self._hidden[written])
            return text
        facts = {name: self.rules.number(self._words(fact)) for name, fact in text.facts.items()}
        counts = {k: self.rules.count(n) for k, n in text.counts.items() if COUNTS.fullmatch(k)}
        for unit, count in counts.items():
            is_first = isinstance(count, str) and text.template.startswith(f"{{{unit}}}")
            facts[unit] = count.capitalize() if is_first else count
        if "their_share" in facts and any(isinstance(count, str) for count in counts.values()):
            facts["their_share"] = "a notable part"
        if text.code == IMPUTED and "rows" in counts:  # the exact share would give the count
            is_few = isinstance(counts["rows"], str)
            facts["share"] = "share withheld" if is_few else percent(**counts)
        return Notice(text.code, self.text(text.template), **facts)

    def refuse_ids(self, panel: Panel, labels: pd.Series) -> None:
        """Groups must not be an ID or a part of one, under its own name or any other."""
        if not self.rules.are_off and _is_an_id(panel, labels):
            raise InputError("The groups are IDs, which cannot be shown. Choose others.")

    def pooled(self, panel: Panel, labels: pd.Series) -> pd.Series:
        """The rows' `labels`, with the groups that the rules refuse made into one.

        That one is the whole less the others, so it takes in more of them until it passes too.
        """
        if self.rules.are_off:
            return labels
        group, values = pd.factorize(labels, sort=True, use_na_sentinel=False)
        sizes = np.bincount(group)
        raw = panel.with_outcome(panel.deflated.whole.outcome)
        large = [k for k in np.argsort(sizes, kind="stable") if sizes[k] >= self.rules.minimum]
        kept = [k for k in large if self.rules.allow_rows(raw, group == k)]
        if len(kept) == len(values):
            return labels

        joined = []
        while kept and not self.rules.allow_rows(raw, ~np.isin(group, kept)):
            joined.append(kept.pop(0))
        spelled = pd.Series(values).astype(object).fillna("Missing").astype(str)
        names = {k: spelled[k] for k in sorted(kept)}
        pool = " and ".join([*spelled[joined], OTHERS])
        order = list(dict.fromkeys([*names.values(), pool]))
        levels = pd.Categorical([names.get(k, pool) for k in spelled.index], order)
        pooled = pd.Series(levels.take(group), labels.index, name=labels.name)
        pooled.attrs = labels.attrs
        return pooled

    def _rounded(self, column: pd.Series) -> pd.Series:
        is_count = COUNTS.fullmatch(str(column.name))
        rule = self.rules.count if is_count else self.rules.number
        values = [each if pd.isna(each) else rule(each) for each in column.tolist()]
        has_text = any(isinstance(each, str) for each in values)
        return pd.Series(values, column.index, object if has_text else column.dtype)

    def _words(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {self._words(name): self._words(each) for name, each in value.items()}
        if isinstance(value, list):
            return list(map(self._words, value))
        return self.text(value) if isinstance(value, str) else value

    @cached_property
    def _hidden(self) -> dict[str, str]:
        """Each expression that holds a rare value, and what to print for it."""
        factors = [*_parsed(self._expressions)]
        factors += [factor for formula in self._formulas for factor in parse(formula).factors]
        rare = rare_values(self.panel, factors, self.rules.minimum)
        texts = [*self._formulas, *(factor.label for factor in factors)]
        return {text: without(rare, text) for text in texts if without(rare, text) != text}


def _parsed(expressions: list[Any]) -> Iterable[Factor]:
    for text in expressions:
        if isinstance(text, str):
            with attempt():  # it may be a column's name, or several
                yield parse_expression(text)


def _is_an_id(panel: Panel, labels: pd.Series) -> bool:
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
