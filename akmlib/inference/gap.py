"""How much of the gap in pay between two groups is due to firms (Card, Cardoso and Kline 2016).

The groups a and b get their own premiums, φᵃ and φᵇ, and are compared at the firms that they share.
Each set is known only up to a constant. So both are set to average zero over some *reference* rows,
such as those of a sector that is thought to pay no premium. Sorting does not depend on that choice.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats, Integers, Mask
from akmlib.data import Panel, covariates
from akmlib.data.covariates import Labels
from akmlib.disclosure import OutputCheck
from akmlib.disclosure.check import REFUSED
from akmlib.disclosure.rules import singles_out, stands_out
from akmlib.errors import InputError, attempt
from akmlib.estimators.imputations import imputation_variance
from akmlib.estimators.leave_out.forms import Group
from akmlib.estimators.leave_out.ratios import Premiums, slope_between
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.sums import (
    ClusteredMean,
    estimate_sums,
    for_pure_noise,
    is_bunched,
    two_way,
    variance_of_mean,
)
from akmlib.estimators.workspace import Workspace
from akmlib.exhibits.words import Words
from akmlib.inference.projection import POPULATION
from akmlib.inference.samples import as_result, ols_effects, sizes_of, storable
from akmlib.inference.splits import Split
from akmlib.linalg import Accuracy, Solver
from akmlib.notices import Notice, log

# Each group has two contrasts: its premiums' mean over a's rows, and over b's, less that over the
# reference. A term adds up those of φᵃ, and those of φᵇ, with these signs.
TERMS = {
    "firm": ([-1, 0], [0, 1]),
    "sorting": ([0, 0], [-1, 1]),
    "pay_setting": ([-1, 0], [1, 0]),
    "sorting_other": ([-1, 1], [0, 0]),
    "pay_setting_other": ([0, -1], [0, 1]),
}
NEED_REFERENCE = ["firm", "pay_setting", "pay_setting_other"]
MOST_OF_THE_MARKET = 0.5
NO_REFERENCE = Notice(
    "no_reference",
    "The firms' part and pay-setting are left empty. Each group's premiums are known only up to a "
    "constant, so those terms need a reference: firms that you take to pay neither group a "
    'premium. Name them with a condition, such as "sector == 55".',
)
SHARED = (
    "The firms that are in both leave-out sets hold {of_a:.1%} of the rows of {a}, and {of_b:.1%} "
    "of those of {b}. Every term is about those rows."
)
NOT_POSITIVE = "The estimated variance of {terms} is not positive, so there is no standard error."
WITHHELD = Notice("terms_withheld", f"Some terms are withheld, since they rest on {REFUSED}.")


@dataclass(frozen=True, eq=False)
class Side:
    """One group's leave-out set. `shared` has its numbers for the firms that both groups have.

    `place` is each of its rows' place in the whole panel, and `weight` the row's weight there.
    `period_means` are the whole panel's, or else zero.
    """

    sample: Panel
    shared: Integers
    place: Integers
    weight: Floats
    period_means: Floats

    @classmethod
    def both(cls, split: Split, check: OutputCheck) -> tuple[Self, Self]:
        a, b = (_sample_of(split, name, check) for name in split.spans)
        in_b = b.firm_ids.get_indexer(a.firm_ids)
        in_a = np.flatnonzero(in_b >= 0)
        if len(in_a) < 2:
            raise InputError(
                "The two groups' leave-out sets share no firms, or only one, so their premiums "
                "cannot be set side by side. Use akm.compare, which needs no shared firm."
            )
        return cls._of(split.panel, a, in_a), cls._of(split.panel, b, in_b[in_a])

    @classmethod
    def _of(cls, whole: Panel, sample: Panel, shared: Integers) -> Self:
        place = whole.places_of(sample)
        weight = np.broadcast_to(1.0, len(place)) if whole.weights is None else whole.weights[place]
        means = whole.period_means
        if means is None:
            means = np.zeros(int(whole.period.max()) + 1)
        return cls(sample, shared, place, weight, means)

    def pay(self, sample: Panel) -> Floats:
        """The outcome before any controls, from the `sample` or another imputation of it."""
        return sample.raw_outcome - self.period_means[sample.period]

    def mean_pay(self, workspace: Workspace) -> Floats:
        """At the shared firms."""
        return self.by_firm(self.pay(workspace.panel)).sum() / self.by_firm().sum()

    @property
    def at_shared_firms(self) -> Mask:
        network = self.sample.network
        return network.on_rows(np.isin(network.firm, self.shared))

    def by_match(self, values: Floats | Mask | float = 1.0) -> Floats:
        """The weighted total of a value for each row."""
        return self.sample.network.sum_by_match(self.weight * values)

    def by_firm(self, values: Floats | Mask | float = 1.0) -> Floats:
        """The same at each shared firm."""
        return self.sample.network.sum_by_firm(self.by_match(values))[self.shared]


@checked
def gap(
    panel: Panel,
    by: Labels,
    *,
    base: Hashable | None = None,
    reference: str | None = None,
    population: bool = True,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> pd.DataFrame:
    """How much of the gap in pay between two groups is due to firms.

    After Card, Cardoso and Kline (2016), the firms' part is::

        E[φᵇ | b] − E[φᵃ | a]  =  E[φᵇ | b] − E[φᵇ | a]  +  E[φᵇ − φᵃ | a]
                                         sorting              pay-setting

    where φᵃ and φᵇ are the premiums that firms pay the groups a and b, and `E[· | a]` is a mean
    over a's rows. Only the firms that are in both groups' leave-out sets count.

    Parameters
    ----------
    panel : Panel
        The whole panel.
    by : str
        A column with two values, or a condition.
    base : optional
        The group a, which is subtracted from the other, such as "male". By default it is the first
        in sorted order.
    reference : str, optional
        A condition such as `"sector == 55"`, for the rows at firms that you take to pay neither
        group a premium. Each group's premiums are known only up to a constant, which this fixes.
        Without it, `firm` and the pay-setting terms are empty.
    population : bool, default True
        Whether the standard errors allow for which workers and firms were drawn. False gives KSS's,
        which hold them and their true effects fixed.
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    pandas.DataFrame
        The `estimate` and `se` of these terms, for b less a:

        - `outcome`: the gap in the mean outcome, less its period's mean but before any controls.
        - `firm`: the part due to premiums, which is the sum of either pair below.
        - `sorting`: b's rows are at other firms than a's, valued at b's premiums.
        - `pay_setting`: the same firms pay b more than a, averaged over a's rows.
        - `sorting_other`, `pay_setting_other`: the same at a's premiums, and over b's rows.

        A last row has the `slope` of a's premiums on b's, corrected for the noise in b's.
        Every row has the number of shared `firms`, and for each group its rows at them:
        `observations_a`, `workers_a`, `share_of_rows_a`, and so for b. `attrs["notices"]` lists
        what to know before quoting a number.

    Raises
    ------
    InputError
        If there are not two groups, one has no leave-out set, or they share under two firms.

    Examples
    --------
    In this synthetic register women get 0.8 of men's premiums, and sector 55 pays none.

    >>> from akmlib.simulation import Register
    >>> rows = Register(workers=2000, firms=50).draw()
    >>> panel = akm.Panel.from_frame(rows, worker="worker", firm="firm", outcome="log_wage")
    >>> table = akm.gap(panel, "sex", reference="sector == 55")
    >>> terms = ["outcome", "firm", "sorting", "pay_setting", "slope"]
    >>> table.loc[terms, ["estimate", "se"]].round(3)
                 estimate     se
    term
    outcome         0.094  0.025
    firm            0.062  0.014
    sorting         0.036  0.010
    pay_setting     0.027  0.008
    slope           0.811  0.027
    """
    accuracy = Accuracy(exact, draws, seed)
    check = OutputCheck(panel, minimum_count, by, reference)
    split = _base_first(Split.by_group(panel, by, check), base)
    sides = Side.both(split, check)
    is_reference = None if reference is None else covariates.meets(panel, reference)
    table = _gap_of(split, sides, is_reference, accuracy, population, check)
    table.attrs["remarks"].append(POPULATION[population])
    if reference is not None:
        remark = f"Both groups' premiums are set to average zero where {reference}."
        table.attrs["remarks"].append(remark)
    return check.released(table)


def _base_first(split: Split, base: Hashable | None) -> Split:
    if len(split.spans) != 2:
        raise InputError(
            f"A gap is between two groups, and {split.by!r} has {len(split.spans)}. Keep two "
            "with --where, or give a condition as the groups, such as \"region == 'north'\"."
        )
    a, b = split.spans
    if base is None or a == base or str(a) == str(base):
        return split
    if b == base or str(b) == str(base):
        return replace(split, spans={b: split.spans[b], a: split.spans[a]})
    raise InputError(f"The base is {base!r}, and the groups are {a!r} and {b!r}. Name one of them.")


def _gap_of(
    split: Split,
    sides: tuple[Side, Side],
    is_reference: Mask | None,
    accuracy: Accuracy,
    population: bool,
    check: OutputCheck,
) -> pd.DataFrame:
    """`is_reference` has a value for each of the whole panel's rows."""
    a, b = sides
    _require_hidden(split.panel, sides, is_reference, check)
    both = a.by_firm() + b.by_firm()
    base = both
    if is_reference is not None:
        base = a.by_firm(is_reference[a.place]) + b.by_firm(is_reference[b.place])
    if not base.any():
        raise InputError(
            "The reference selects no row at the firms that both groups share. Check its "
            "values, or choose a wider one."
        )
    contrasts = np.column_stack([_shares(side.by_firm()) - _shares(base) for side in sides])

    table = pd.DataFrame(0.0, ["outcome", *TERMS], ["estimate", "variance"])
    notices = list(split.notices)
    premiums = []
    for number, (name, side) in enumerate(zip(split.spans, sides, strict=True)):
        workspace = Workspace(side.sample, Solver(side.sample.network, accuracy))
        part = Group.whole(workspace.network).firm[side.shared]
        premiums.append(Premiums(workspace, part))
        found = estimate_sums(workspace, part.T @ contrasts)
        for term, signs in TERMS.items():
            own = np.array(signs[number])
            table.loc[term] += [own @ found.values, own @ found.covariance @ own]

        mean = side.mean_pay(workspace)
        of_mean = 0.0 if population else variance_of_mean(workspace, side.at_shared_firms)
        of_mean += float(imputation_variance(workspace, side.mean_pay))
        table.loc["outcome"] += [mean if side is b else -mean, of_mean]
        own_notices = [*workspace.panel.control_fit.notices, *found.notices]
        notices += [notice.after(f"For {name}: ") for notice in own_notices]

    if population:
        table["variance"] += _from_who_was_drawn(split.panel, sides, premiums, is_reference)
    if is_reference is None:
        table.loc[NEED_REFERENCE] = np.nan
        notices.append(NO_REFERENCE)
    else:
        notices.append(_of_reference(base, both))
    variance = table.pop("variance")
    table["se"] = variance.where(variance > 0) ** 0.5
    if (variance <= 0).any():
        terms = ", ".join(table.index[variance <= 0])
        notices.append(Notice("no_standard_error", NOT_POSITIVE, terms=terms))
    log(notice for notice in notices if notice.code != "reference")

    slope = slope_between(premiums[0], premiums[1], both, population)
    table.loc["slope"] = [slope.estimate, slope.se]
    table.index.name = "term"
    if not check.rules.are_off and (
        exposed := list(_exposed(split.panel, sides, premiums, contrasts, check))
    ):
        check.require(table.drop(exposed)["estimate"].notna().any(), "The gap")
        if table.loc[exposed, "estimate"].notna().any():
            notices = [WITHHELD, *notices]
        table.loc[exposed] = np.nan

    table["firms"] = float(len(a.shared))
    for letter, name, side in zip("ab", split.spans, sides, strict=True):
        sizes = sizes_of(side.sample, side.at_shared_firms)
        sizes["share_of_rows"] = sizes["observations"] / split.rows(name).sum()
        table = table.assign(**{f"{k}_{letter}": n for k, n in sizes.items() if k != "firms"})
    names = list(map(storable, split.spans))
    first, second = (Words().group(name, split.by) for name in names)
    of_a, of_b = table[["share_of_rows_a", "share_of_rows_b"]].iloc[0]
    shared = Notice("shared_firms", SHARED, a=first, b=second, of_a=of_a, of_b=of_b)
    notices = [shared, *notices, *slope.notices]
    remarks = [*split.remarks, *slope.notices]
    return as_result(table, "gap", notices, remarks, by=split.by, groups=names)


def _require_hidden(
    whole: Panel, sides: tuple[Side, Side], is_reference: Mask | None, check: OutputCheck
) -> None:
    rules = check.rules
    if rules.are_off:
        return
    compared = np.zeros(whole.observations, bool)
    for side in sides:
        check.require(rules.allow_rows(side.sample, side.at_shared_firms), "The gap")
        compared[side.place[side.at_shared_firms]] = True
    if is_reference is not None and (base := is_reference & compared).any():
        is_hidden = rules.allow_rows(whole, base) and rules.allow_rest(whole, compared, base)
        check.require(is_hidden, "A gap with this reference")


def _exposed(
    whole: Panel,
    sides: tuple[Side, Side],
    premiums: list[Premiums],
    contrasts: Floats,
    check: OutputCheck,
) -> Iterator[str]:
    """The terms in which a worker or a firm has too large a part, and those that give them."""
    effects = [ols_effects(each.workspace) for each in premiums]
    weight = _shares(sides[0].by_firm() + sides[1].by_firm())
    centred = [own.firm[side.shared] for own, side in zip(effects, sides, strict=True)]
    centred = [each - weight @ each for each in centred]
    parts = {
        term: contrasts @ of_a * centred[0] + contrasts @ of_b * centred[1]
        for term, (of_a, of_b) in TERMS.items()
    }
    if fails := {term for term in TERMS if singles_out(parts[term])}:
        yield from NEED_REFERENCE if fails <= set(NEED_REFERENCE) else TERMS
    if stands_out(parts["sorting"] - parts["sorting_other"]):
        yield from ("sorting_other", "pay_setting_other")

    a, b = (_matches(whole, side, None) for side in sides)
    jobs = pd.concat([a, b])
    share = np.append(-_shares(a["weight"].to_numpy()), _shares(b["weight"].to_numpy()))
    pay = jobs["outcome"] / jobs["weight"]
    of_jobs = share * (pay - np.average(pay, weights=jobs["weight"]))
    if any(singles_out(np.bincount(jobs[unit], of_jobs)) for unit in ("worker", "firm")):
        yield "outcome"

    for side, own in zip(sides, effects, strict=True):
        if not check.rules.allow_rows(side.sample, side.at_shared_firms, [own]):
            yield "slope"
            break


def _from_who_was_drawn(
    whole: Panel, sides: tuple[Side, Side], premiums: list[Premiums], is_reference: Mask | None
) -> pd.Series:
    """Each term's variance by `leave_out.sums`. That of `outcome` includes its noise.

    A term is made of means over the rows of a, of b and of the reference. Workers are the clusters,
    and firms too where the reference enters, or the two groups tend to work apart.
    """
    of_a, of_b = (_matches(whole, side, is_reference) for side in sides)
    matches = pd.concat([of_a, of_b])
    is_b = np.arange(len(matches)) >= len(of_a)
    firm = matches["firm"].to_numpy()
    weight = matches["weight"].to_numpy()
    shares = [_shares(each) for each in (weight * ~is_b, weight * is_b, matches["base"].to_numpy())]
    clusterings = two_way(matches["worker"].to_numpy(), firm)
    means = [[ClusteredMean.of(each, share, firm) for share in shares] for each in clusterings]

    # How each term counts φᵃ and φᵇ in the mean over a, over b and over the reference.
    on_contrasts = np.array(list(TERMS.values())).transpose(0, 2, 1)
    signs = np.hstack([on_contrasts[:, 0], on_contrasts[:, 1], -on_contrasts.sum(axis=1)])

    def clustered(of_a: Floats, of_b: Floats) -> Floats:
        """A row for each clustering, and a column for each term."""
        values = np.column_stack([premiums[0].part @ of_a, premiums[1].part @ of_b])
        scores = (np.hstack([mean.scores_by_firm(values) for mean in own]) for own in means)
        return np.array([np.diag(signs @ (each.T @ each) @ signs.T) for each in scores])

    workspaces = [each.workspace for each in premiums]
    fitted = [each.once(Regression).fitted.effects for each in workspaces]
    variances = clustered(*fitted) - for_pure_noise(workspaces, clustered)
    table = pd.DataFrame(variances, columns=list(TERMS))
    pay = matches["outcome"].to_numpy() / weight
    table["outcome"] = [np.sum((b.scores(pay) - a.scores(pay)) ** 2) for a, b, _ in means]

    by_firm, by_worker, by_match = (row for _, row in table.iterrows())
    is_two_way = table.columns.isin(NEED_REFERENCE) | is_bunched(shares[1] - shares[0], firm)
    return (by_worker + is_two_way * (by_firm - by_match)).clip(lower=0)


def _matches(whole: Panel, side: Side, is_reference: Mask | None) -> pd.DataFrame:
    """Those at the shared firms, with the whole panel's number for each worker."""
    network = side.sample.network
    firm = np.full(network.firms, -1, np.int32)
    firm[side.shared] = np.arange(len(side.shared))
    columns = {
        "worker": whole.network.on_rows(whole.network.worker)[side.place[network.row_start]],
        "firm": firm[network.firm],
        "weight": side.by_match(),
        "base": side.by_match(1.0 if is_reference is None else is_reference[side.place]),
        "outcome": side.by_match(side.pay(side.sample)),
    }
    return pd.DataFrame(columns)[columns["firm"] >= 0]


def _sample_of(split: Split, name: Hashable, check: OutputCheck) -> Panel:
    with attempt() as failure:
        return split.sample(name)
    check.require(check.rules.are_off, "The gap")  # whose group may be one person's
    raise InputError(f"The group {name!r} cannot be used. {failure[0].reason}")


def _of_reference(base: Floats, both: Floats) -> Notice:
    """From the weight at each shared firm of the reference's rows, and of all."""
    share = float(both[base > 0].sum() / both.sum())
    template = "The reference has {firms} of the shared firms, which hold {share:.1%} of the rows."
    if share > MOST_OF_THE_MARKET:
        template += (
            " It assumes that those firms pay neither group a premium, so it assumes away most "
            "pay-setting. Choose a small set of firms that pay little."
        )
    return Notice("reference", template, firms=np.count_nonzero(base), share=share)


def _shares(totals: Floats) -> Floats:
    return totals / totals.sum()
