"""The decomposition in each of several groups or periods, and how it differs between them.

Each group has its own effects, controls and leave-out set. Groups share no noise, so the variance
of a difference is the sum of the two variances. The sets hold different firms, so each difference
is also taken over the rows at the firms that are in both.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Mask
from akmlib.data import Panel
from akmlib.data.covariates import Labels
from akmlib.disclosure import OutputCheck, Profile, Rules, alike
from akmlib.disclosure.check import REFUSED
from akmlib.errors import InputError, attempt
from akmlib.estimators.decomposition import COMPONENTS, SHARES, Decomposition, table_of
from akmlib.estimators.leave_out.bottlenecks import NORMAL
from akmlib.estimators.leave_out.components import kss_in
from akmlib.estimators.leave_out.estimate import MatchOut, estimate_forms
from akmlib.estimators.leave_out.forms import Group, outcome_variance
from akmlib.estimators.leave_out.standard_errors import errors_of, share_forms
from akmlib.estimators.leave_out.variance import sampling_variances
from akmlib.estimators.workspace import Workspace
from akmlib.exhibits.layout import SAME_FIRMS, laid_out
from akmlib.inference.samples import as_result, ols_effects, storable
from akmlib.inference.splits import Split
from akmlib.linalg import Accuracy, Solver
from akmlib.notices import Notice, log
from akmlib.runtime.parallel import in_turn, run_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WITH_ERRORS = [*COMPONENTS, *SHARES, "correlation", "sd_firm"]
ESTIMATES = ["var_outcome", *COMPONENTS, *SHARES, "correlation", "sd_firm"]
FEWEST_SHARED = 2
OVERLAP = Notice(
    "windows_overlap",
    "Windows that overlap share their noise, so a difference between them has no standard error.",
)
WITHHELD = Notice(
    "groups_withheld",
    "Some groups are withheld, and not named. Each is too close to another, or rests on "
    f"{REFUSED}.",
)
UNLINKED = Notice(
    "group_skipped", "Some groups have too few movers for a result, and are withheld."
)
SAME_WITHHELD = Notice(
    "same_firms_withheld",
    "A difference at the same firms is withheld, since it would reveal a few firms. Most often "
    "only a few are not shared, and it is then much like the difference over all firms.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """KSS in each group, with standard errors. `compare` makes it, and it prints as a table.

    Attributes
    ----------
    by : str
        What the groups are of: a column's name, an expression, or "period".
    levels : pandas.DataFrame
        A row for each group, with the columns of the results table, and `sd_firm`, the standard
        deviation of firm effects.
    differences : pandas.DataFrame
        A row for each later group, less the first, with standard errors and 95% intervals.
    same_firms : pandas.DataFrame
        The same over each group's rows at the `firms` that are in both its leave-out set and the
        first's. A group that shares under two has no row.
    notices : list of Notice
        What to know before quoting a number.
    skipped : dict
        The reason for each group that has no result.

    Examples
    --------
    >>> eras = akm.compare(akm.datasets.baseball_panel(), window=16)
    >>> eras.levels[["observations", "sd_firm", "se_sd_firm"]].round(2)
               observations  sd_firm  se_sd_firm
    group
    1985-2000         12516     0.05        0.02
    2001-2016         12409     0.08        0.01
    """

    by: str
    levels: pd.DataFrame
    differences: pd.DataFrame
    same_firms: pd.DataFrame
    notices: list[Notice]
    skipped: dict[Hashable, str]

    @property
    def table(self) -> pd.DataFrame:
        """Levels and differences in one frame. `less` names the group subtracted, if any was.

        A difference's row also has the columns of `same_firms`, as in `same_firms_var_firm`.
        """
        table = self.levels.reset_index()
        if len(self.differences):
            both = self.differences.join(self.same_firms.add_prefix(SAME_FIRMS))
            table = pd.concat([table, both.reset_index()], ignore_index=True)
        table = table.astype(dict.fromkeys(["observations", "workers", "firms"], "Int64"))
        less = [None] * len(self.levels) + [self.levels.index[0]] * len(self.differences)
        table.insert(1, "less", pd.Series(less, dtype=object))
        table.attrs = self.levels.attrs
        return table

    def plot(self) -> "Figure":
        """Draw the shares and the standard deviation of firm effects, with their 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.

        Examples
        --------
        >>> eras = akm.compare(akm.datasets.baseball_panel(), window=16)
        >>> eras.plot().savefig("eras.png")
        """
        from akmlib.exhibits.figures import plot_comparison

        return plot_comparison(self.levels, self.by)

    def __repr__(self) -> str:
        return repr(laid_out(self))

    def _repr_html_(self) -> str:
        return laid_out(self)._repr_html_()


@checked
def compare(
    panel: Panel,
    by: Labels = None,
    *,
    window: int | None = None,
    step: int | None = None,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> Comparison:
    """KSS for each group or window of periods, and how it differs between them.

    Each group gets its own effects, controls and leave-out set, as if its rows were the whole data.
    The sets hold different firms, so each difference is also given at the firms that both share.
    Inside `compute_on(scheduler=…)`, each group is a task for the Dask cluster.

    Parameters
    ----------
    panel : Panel
        The whole panel.
    by : str, optional
        A column of the source, such as "sex", or any other `labels` of `kss_by_group`. Groups are
        taken in sorted order, and rows with none are left out. Give this or `window`.
    window : int, optional
        The number of periods in each window, 2 or more. The panel needs a time column.
    step : int, optional
        The periods from one window's start to the next. By default windows do not overlap. With 1
        they roll, and a difference between two that overlap has no standard error.
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    Comparison
        The `levels`, the `differences`, and those at the `same_firms`. A group that has no
        leave-out set is named in a notice, and the others are still given.

    See Also
    --------
    gap : Two groups' premiums at the same firms.

    Examples
    --------
    Did teams matter more for pay in the second half of the baseball data?

    >>> eras = akm.compare(akm.datasets.baseball_panel(), window=16)
    >>> eras.levels["share_firm"].round(3).to_dict()
    {'1985-2000': 0.005, '2001-2016': 0.008}
    >>> eras.differences[["share_firm", "se_share_firm"]].round(3)
               share_firm  se_share_firm
    group
    2001-2016       0.003          0.004
    """
    accuracy = Accuracy(exact, draws, seed)
    check = OutputCheck(panel, minimum_count, by)
    if (by is None) == (window is None):
        raise InputError("Give either a column of groups, such as 'sex', or a window of periods.")
    if window is not None:
        return compare_in(Split.by_window(panel, window, step), accuracy, check)
    if step is not None:
        raise InputError("A step applies to windows alone. Drop it.")
    return compare_in(Split.by_group(panel, by, check), accuracy, check)


def compare_in(split: Split, accuracy: Accuracy, check: OutputCheck) -> Comparison:
    found, skipped = _estimates(split, accuracy, check.rules)
    withheld: list[Notice] = []
    if not check.rules.are_off:
        check.require(bool(found), "Every group")
        found, withheld = _kept_apart(split, found, check.rules)
        # A group's name may be a person's or a firm's.
        unlinked = sum(why != WITHHELD for why in skipped.values())
        if len(found) + unlinked < len(split.spans):
            withheld.append(WITHHELD)
        if unlinked:
            withheld.append(UNLINKED)
        skipped = {}
    if not found:
        name, why = next(iter(skipped.items()))
        raise InputError(f"No group has a result. For {name!r}: {why}")

    fits = {name: own.whole for name, own in found.items()}
    levels = _levels(fits)
    first, *later = fits
    overlapping = [name for name in later if split.overlap(first, name)]
    differences = _differences(levels.iloc[1:], levels.iloc[[0] * len(later)], overlapping)

    sharing = [k for k in later if first in found[k].at_firms_of and k in found[first].at_firms_of]
    own = _shared_levels([found[name].at_firms_of[first] for name in sharing], sharing)
    of_first = _shared_levels([found[first].at_firms_of[name] for name in sharing], sharing)
    same_firms = _differences(own, of_first, overlapping).assign(firms=own["firms"].astype(int))

    template = "There is no result for {group}. {why}"
    notices = [Notice("group_skipped", template, group=str(k), why=v) for k, v in skipped.items()]
    log([*notices, *split.notices])
    notices += [*withheld, *split.notices, *_of_groups(fits)]
    if overlapping:
        notices.append(OVERLAP)

    remarks = list(split.remarks)
    if skipped:
        remarks.append(f"There is no result for {', '.join(map(str, skipped))}.")
    levels = check.released(as_result(levels, "comparison", notices, remarks, by=split.by))
    differences, same_firms = check.released(differences), check.released(same_firms)
    differences.attrs = levels.attrs | {"less": storable(first)}
    same_firms.attrs = differences.attrs | {"same_firms": True}
    notices = levels.attrs["notices"]
    return Comparison(check.text(split.by), levels, differences, same_firms, notices, skipped)


class Estimate(NamedTuple):
    """A group's KSS, and its numbers at the firms that it shares with each of some others.

    For the output check, `profiles` has the units' parts in each, and in the whole as None.
    """

    whole: Decomposition
    at_firms_of: dict[Hashable, pd.Series]
    firms: pd.Index
    profiles: dict[Hashable, Profile]


def _estimates(
    split: Split, accuracy: Accuracy, rules: Rules
) -> tuple[dict[Hashable, Estimate], dict[Hashable, str]]:
    """Of the groups that have one, and the reason for each of the others."""
    names = list(split.spans)
    found: list[Any] = run_all(partial(_firms, split), names, "Samples", threads=True)
    outcomes = dict(zip(names, found, strict=True))
    firms = {name: ids for name, ids in outcomes.items() if not isinstance(ids, str)}
    while firms:
        first, *later = firms
        tasks = [(first, {name: firms[name] for name in later})]
        tasks += [(name, {first: firms[first]}) for name in later]
        found = in_turn(partial(_estimate, split, accuracy, rules), tasks, "Groups")
        outcomes |= dict(zip(firms, found, strict=True))
        if isinstance(outcomes[first], Estimate):
            break
        del firms[first]  # the next group is then the first
    estimates = {name: own for name, own in outcomes.items() if isinstance(own, Estimate)}
    return estimates, {name: why for name, why in outcomes.items() if name not in estimates}


def _firms(split: Split, name: Hashable) -> pd.Index | str:
    with attempt() as failure:
        return split.linked(name).firm_ids
    return failure[0].reason


def _estimate(
    split: Split, accuracy: Accuracy, rules: Rules, task: tuple[Hashable, dict[Hashable, pd.Index]]
) -> Estimate | str:
    """From the group's name, and the firms of those that it is compared with."""
    name, others = task
    with attempt() as failure:
        sample = split.sample(name)
        workspace = Workspace(sample, Solver(sample.network, accuracy))
        sample, network = workspace.panel, workspace.network
        whole = kss_in(workspace, standard_errors=True)
        effects = ols_effects(workspace, whole.var_firm)
        if not rules.allow_rows(sample, None, [effects]):
            return WITHHELD

        at_firms_of = {}
        profiles: dict[Hashable, Profile] = {}
        for other, ids in others.items():
            firms = sample.firm_ids.isin(ids)
            rows = network.on_rows(firms[network.firm])
            if firms.sum() >= FEWEST_SHARED and rules.allow_part(sample, rows, [effects]):
                at_firms_of[other] = _at_firms(workspace, whole, firms)
                if not rules.are_off:
                    profiles[other] = Profile.of(split.panel, sample, rows, effects)
        if not rules.are_off:
            profiles[None] = Profile.of(split.panel, sample, None, effects)
        notices = *sample.control_fit.notices, *whole.notices
        return Estimate(replace(whole, notices=notices), at_firms_of, sample.firm_ids, profiles)
    return failure[0].reason


def _kept_apart(
    split: Split, found: dict[Hashable, Estimate], rules: Rules
) -> tuple[dict[Hashable, Estimate], list[Notice]]:
    """Less each group, and each difference at the same firms, that would reveal a few units.

    Any two groups can be subtracted, and so can the first one's rows at two others' firms.
    """
    panel = split.panel
    rows = cache(lambda name: panel.rows_of(split.linked(name)))

    kept: dict[Hashable, Estimate] = {}
    for name in alike({name: own.profiles[None] for name, own in found.items()}):
        overlapping = [earlier for earlier in kept if split.overlap(earlier, name)]
        if all(rules.are_apart(panel, rows(earlier), rows(name)) for earlier in overlapping):
            kept[name] = found[name]

    first, *later = kept
    sharing = [k for k in later if first in kept[k].at_firms_of and k in kept[first].at_firms_of]
    sharing = [k for k in sharing if kept[k].profiles[first].is_like(kept[first].profiles[k])]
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


def _at_firms(workspace: Workspace, whole: Decomposition, firms: Mask) -> pd.Series:
    """The components and shares over the rows at these firms, with their standard errors."""
    if firms.all():
        return table_of([whole]).iloc[0]
    rows = workspace.network.on_rows(firms[workspace.network.firm])
    forms = Group.of_rows(workspace.panel, rows).components()
    total = outcome_variance(workspace.panel, rows)
    found = estimate_forms(workspace, forms | {"var_outcome": total})
    values, probed = found.loc[COMPONENTS, ["estimate", "mc_se"]].to_numpy().T
    mc_se = None if np.isnan(probed).all() else probed
    split = Decomposition.from_components(found["estimate"]["var_outcome"], values, None, mc_se)

    forms |= share_forms(split, forms, total)
    variances = sampling_variances(workspace.once(MatchOut).smooth, list(forms.values()))
    errors = errors_of(split, dict(zip(forms, variances, strict=True)))
    sizes = pd.Series({"firms": firms.sum()})
    return pd.concat([split.to_series(), pd.Series(errors).add_prefix("se_"), sizes])


def _shared_levels(rows: list[pd.Series], names: list[Hashable]) -> pd.DataFrame:
    columns = [*ESTIMATES[:-1], *(f"se_{name}" for name in WITH_ERRORS[:-1]), "firms"]
    values = [row[columns].tolist() for row in rows]
    index = pd.Index(names, name="group", tupleize_cols=False)
    return _with_sd(pd.DataFrame(values, index, columns, dtype=float))


def _levels(fits: dict[Hashable, Decomposition]) -> pd.DataFrame:
    table = _with_sd(table_of(list(fits.values())))
    table.index = pd.Index(list(fits), name="group", tupleize_cols=False)
    for end in ("low", "high"):
        of_variance = table[f"share_firm_{end}"] * table["var_outcome"]
        table[f"sd_firm_{end}"] = np.sqrt(of_variance.clip(lower=0))
    return table


def _with_sd(table: pd.DataFrame) -> pd.DataFrame:
    sd = np.sqrt(table["var_firm"].where(table["var_firm"] > 0))
    return table.assign(sd_firm=sd, se_sd_firm=table["se_var_firm"] / (2 * sd))


def _differences(
    later: pd.DataFrame, first: pd.DataFrame, overlapping: list[Hashable]
) -> pd.DataFrame:
    """`first` has a row to subtract from each of the `later` groups'."""
    table = later[ESTIMATES] - first[ESTIMATES].to_numpy()
    for name in WITH_ERRORS:
        errors = (later[f"se_{name}"] ** 2 + first[f"se_{name}"].to_numpy() ** 2) ** 0.5
        table[f"se_{name}"] = errors.mask(table.index.isin(overlapping))
    for name in [*SHARES, "sd_firm"]:
        table[f"{name}_low"] = table[name] - NORMAL * table[f"se_{name}"]
        table[f"{name}_high"] = table[name] + NORMAL * table[f"se_{name}"]
    return table


def _of_groups(fits: dict[Hashable, Decomposition]) -> list[Notice]:
    """Each of the groups' notices once, opened by the groups that it concerns."""
    concerns: dict[Notice, list[str]] = {}
    for name, fit in fits.items():
        for notice in dict.fromkeys(fit.notices):
            concerns.setdefault(notice, []).append(str(name))
    return [notice.after(f"For {', '.join(names)}: ") for notice, names in concerns.items()]
