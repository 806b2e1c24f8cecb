"""The rules for all that leaves a secure data centre. N is the minimum count.

Each released number is a sum, in which every worker and every firm has a *part*.

1. Size. The rows behind a number hold N workers, and N firms if it is about firm effects.
2. Dominance. No part is over 30% of all the parts' sizes. Where the rest of the sum could be
   guessed, no part may stand out from the others either.
3. Differences. Where two sets of rows overlap, what lies in one alone passes 1 and 2, since it
   could be had by subtracting. So do the rows of the firms that are in one alone.
4. Rounding. A count goes to a multiple of N, and any other number to three significant digits.

With N = 1 nothing is checked or rounded.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask, inner
from akmlib.data import Panel
from akmlib.errors import InputError

MOST = 0.3
# The other parts blur a sum by about the root of their squares. A part of three times that, and a
# tenth of all, could be read off by whoever knows what the rest comes to on average.
STANDS_OUT = 3
NOTABLE = 0.1
# Less will do where another number shows what the rest comes to, or where the parts are squared.
BESIDE_THE_REST = 0.01
SHARPLY = 2
DIGITS = 3
UNSEEN = 1e-3  # a part of this share of a number is lost in its rounding
# With no sorting, the parts of the covariance and of segregation are noise, of which some one is
# the largest. So they count from this share of the variance that they lie in.
FAINT = 0.01


def dominates(parts: Floats) -> bool:
    sizes = np.abs(parts)
    return bool(sizes.max() > MOST * sizes.sum())


def stands_out(parts: Floats, notable: float = NOTABLE, times: float = STANDS_OUT) -> bool:
    sizes = np.abs(parts)
    top = sizes.max(initial=0)
    others = inner(sizes, sizes) - top**2
    return bool(top > notable * sizes.sum() and top**2 > times**2 * others)


def singles_out(parts: Floats) -> bool:
    """For a sum such as a slope, whose parts cancel, so that the rest may be taken for zero."""
    return dominates(parts) or stands_out(parts)


class Behind(NamedTuple):
    """The estimated effects behind a decomposition, and the firm variance that it gives.

    A corrected variance is below that of the effects, so a firm has a larger part in it.
    """

    worker: Floats
    firm: Floats
    var_firm: float | None = None


class Sum(NamedTuple):
    """What each record adds to a number. No part counts that is `faint`.

    `released` is the number itself, if that is not the sum of the `amounts`.
    """

    amounts: Floats
    faint: float = 0.0
    released: float | None = None

    def exposes(self, units: Integers, is_worker: bool) -> bool:
        parts = np.abs(np.bincount(units, self.amounts))
        top, total = parts.max(), parts.sum()
        released = total if self.released is None else self.released
        if top <= self.faint:
            return False
        if top > MOST * max(total, released):
            return True
        # Workers are many and alike, so the rest of their sum is well known.
        return (is_worker or top > MOST * released) and stands_out(parts)


@dataclass(frozen=True, eq=False)
class Parts:
    """Some records, such as jobs or moves, with their `weight` and the `sums` made from them."""

    worker: Integers
    firm: Integers
    weight: Floats
    sums: list[Sum]

    @classmethod
    def of_means(cls, worker: Integers, firm: Integers, weight: Floats, *values: Floats) -> Self:
        sums = [Sum(weight * np.abs(each)) for each in (np.ones(len(weight)), *values)]
        return cls(worker, firm, weight, sums)

    @classmethod
    def of_variances(
        cls,
        panel: Panel,
        rows: Mask | None = None,
        effects: Sequence[Behind] = (),
        among: Mask | None = None,
    ) -> Self:
        """Each match's part in the variance of pay over these `rows`, and in its components.

        With `among`, it is the rows' part in the variances over that wider set.
        """
        network = panel.network
        own = _weights(panel, rows)
        wide = own if among is None else _weights(panel, among)
        weight = network.sum_by_match(own)
        of_all = weight if among is None else network.sum_by_match(wide)
        total = of_all.sum() or 1.0

        def of_squares(values: Floats) -> Sum:
            squares = values - inner(wide, values) / total
            squares *= squares
            faint = UNSEEN * float(inner(wide, squares))
            return Sum(network.sum_by_match(np.multiply(squares, own, out=squares)), faint)

        outcome = panel.outcome
        net = of_squares(outcome)
        variance = net.faint / UNSEEN
        sums = [Sum(weight, UNSEEN * total), net]
        if panel.net_of:
            sums.append(of_squares(panel.raw_outcome))

        def of_product(values: Floats, faint: float = 1e-12) -> Sum:
            unseen = UNSEEN * float(inner(of_all, abs(values)))
            return Sum(weight * values, max(unseen, faint * variance))

        for number, (of_workers, of_firms, var_firm) in enumerate(effects):
            mu, phi = of_workers[network.worker], of_firms[network.firm]
            mu, phi = (each - inner(of_all, each) / total for each in (mu, phi))
            released = None if var_firm is None or among is not None else var_firm * total
            sums += [of_product(mu**2), of_product(phi**2)._replace(released=released)]
            sums.append(of_product(mu * phi, FAINT))
            if number == 0:  # the others' residuals are much the same
                residual = of_squares(outcome - network.on_rows(mu + phi))
                sums.append(residual._replace(faint=max(residual.faint, 1e-12 * variance)))
        return cls(network.worker, network.firm, weight, sums)

    @classmethod
    def of_segregation(cls, panel: Panel, of_workers: Floats) -> Self:
        """In the variance of firms' mean worker effect."""
        network = panel.network
        weight = network.match_weight
        mu = of_workers[network.worker]
        mu = mu - inner(weight, mu) / network.total
        mean = (network.sum_by_firm(weight * mu) / network.firm_degree)[network.firm]
        segregation = Sum(weight * mean**2, FAINT * float(inner(weight, mu**2)))
        return cls(network.worker, network.firm, weight, [segregation])


class Profile(NamedTuple):
    """Each worker's part in a group's worker variance, and each firm's in its firm variance.

    They are numbered as in the `whole` panel, so that two groups' can be subtracted.
    """

    workers: sparse.csr_array
    firms: sparse.csr_array

    @classmethod
    def of(cls, whole: Panel, sample: Panel, rows: Mask | None, effects: Behind) -> Self:
        network = sample.network
        weight = network.sum_by_match(_weights(sample, rows))
        parts = []
        for side in ("worker", "firm"):
            share = np.bincount(getattr(network, side), weight) / weight.sum()
            values = getattr(effects, side)
            own = share * (values - inner(share, values)) ** 2
            ids = getattr(whole, f"{side}_ids")
            places = ids.get_indexer(getattr(sample, f"{side}_ids"))
            row = sparse.csr_array((own, places, [0, len(own)]), (1, len(ids)))
            row.eliminate_zeros()
            parts.append(row)
        return cls(*parts)

    def is_like(self, other: "Profile") -> bool:
        """Whether nobody stands out in the differences, in which all that the two share cancels."""
        differences = [(one - another).data for one, another in zip(self, other, strict=True)]
        return not any(stands_out(each, BESIDE_THE_REST, SHARPLY) for each in differences)


def alike(profiles: dict[Any, Profile]) -> list[Any]:
    """The groups that may be shown beside all the earlier ones that are."""
    kept: list[Any] = []
    for name, profile in profiles.items():
        if all(profile.is_like(profiles[earlier]) for earlier in kept):
            kept.append(name)
    return kept


def _weights(panel: Panel, rows: Mask | None) -> Floats:
    weights = np.ones(panel.observations) if panel.weights is None else panel.weights
    return weights if rows is None else weights * rows


@dataclass(frozen=True)
class Rules:
    """They take what to test as a function, or a panel, so that being off costs nothing."""

    minimum: int

    def __post_init__(self) -> None:
        if self.minimum < 1:
            raise InputError(
                f"The minimum count is {self.minimum!r}. Give a whole number, 1 or more."
            )

    @property
    def are_off(self) -> bool:
        return self.minimum == 1

    def objection(self, parts: Parts, about_firms: bool = True) -> str:
        """Which of rules 1 and 2 these break, in words, if they break any."""
        fewest = {"worker": self.minimum, "firm": self.minimum if about_firms else 1}
        for side in fewest:
            units = getattr(parts, side).astype(np.intp)  # once, and not in each count
            if np.count_nonzero(np.bincount(units, parts.weight)) < fewest[side]:
                return f"it rests on under {self.minimum:,} {side}s"
            if any(each.exposes(units, side == "worker") for each in parts.sums):
                return f"one {side} has too large a part in it"
        return ""

    def allow(self, make: Callable[[], Parts], about_firms: bool = True) -> bool:
        """Rules 1 and 2."""
        return self.are_off or not self.objection(make(), about_firms)

    def allow_rows(
        self, panel: Panel, rows: Mask | None = None, effects: Sequence[Behind] = ()
    ) -> bool:
        """Rules 1 and 2, for a decomposition over these rows."""
        return self.allow(lambda: Parts.of_variances(panel, rows, effects))

    def allow_rest(
        self, panel: Panel, one: Mask, other: Mask, effects: Sequence[Behind] = ()
    ) -> bool:
        """Rule 3, for what is left of the rows `one` once the `other` are subtracted."""
        alone = one & ~other
        if self.are_off or not alone.any() or not (one & other).any():
            return True
        network = panel.network
        parts = Parts.of_variances(panel, alone, effects, among=one)
        if not self.allow(lambda: parts, about_firms=False):
            return False
        is_apart = (network.sum_by_firm(network.sum_by_match(other)) == 0)[network.firm]
        if not (weight := parts.weight * is_apart).any():
            return True
        sums = [each._replace(amounts=each.amounts * is_apart) for each in parts.sums]
        return self.allow(lambda: Parts(parts.worker, parts.firm, weight, sums))

    def allow_part(self, panel: Panel, rows: Mask, effects: Sequence[Behind] = ()) -> bool:
        """Rules 1 to 3, for some rows of a panel that is shown whole."""
        is_rest_hidden = self.allow_rest(panel, np.ones_like(rows), rows, effects)
        return is_rest_hidden and (bool(rows.all()) or self.allow_rows(panel, rows, effects))

    def are_apart(self, panel: Panel, one: Mask, other: Mask) -> bool:
        """Rule 3, both ways."""
        return self.allow_rest(panel, one, other) and self.allow_rest(panel, other, one)

    def count(self, count: Any) -> Any:
        """Rule 4, for a count."""
        if self.are_off or not isfinite(count):
            return count
        if 0 < count < self.minimum:
            return f"fewer than {self.minimum:,}"
        return round(count / self.minimum) * self.minimum

    def number(self, value: Any) -> Any:
        """Rule 4, for any other number."""
        is_rounded = isinstance(value, float) and isfinite(value) and not self.are_off
        return float(f"{value:.{DIGITS}g}") if is_rounded else value
