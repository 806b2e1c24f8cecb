"""The decomposition in each of several groups or periods, and how it differs between them.

Each group has its own effects, controls and sample. Groups share no noise, so the variance of a
difference is the sum of the two variances. The samples hold different firms, so each difference is
also taken over the rows at the firms that are in both.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.data import Panel
from akmlib.data.covariates import Labels
from akmlib.disclosure import OutputCheck
from akmlib.errors import InputError
from akmlib.estimators.decomposition import COMPONENTS, SHARES
from akmlib.estimators.leave_out.bottlenecks import NORMAL
from akmlib.exhibits.layout import SAME_FIRMS, laid_out
from akmlib.exhibits.words import FIVE_PARTS, SAMPLE_LABELS, method_in_words
from akmlib.inference.in_groups import WITHHELD, Estimate, Question, estimates
from akmlib.inference.kept_apart import kept_apart
from akmlib.inference.methods import METHODS
from akmlib.inference.samples import as_result, storable
from akmlib.inference.splits import Split
from akmlib.inference.table import Request
from akmlib.linalg import Accuracy
from akmlib.notices import Notice, log, once_each

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WITH_ERRORS = [*COMPONENTS, *SHARES, "correlation", "sd_firm"]
WITH_INTERVALS = [*SHARES, "sd_firm", *FIVE_PARTS]
USUAL = Question()
OVERLAP = Notice(
    "windows_overlap",
    "Windows that overlap share their noise, so a difference between them has no standard error.",
)
UNLINKED = Notice(
    "group_skipped", "Some groups have too few movers for a result, and are withheld."
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The decomposition in each group. `compare` makes it, and it prints as a table.

    Attributes
    ----------
    by : str
        What the groups are of: a column's name, an expression, or "period".
    levels : pandas.DataFrame
        A row for each group and method, with the columns of the results table, and `sd_firm`, the
        standard deviation of firm effects. With `parts`, it has the five parts and their `total`.
    differences : pandas.DataFrame
        A row for each later group, less the first, with KSS's standard errors and 95% intervals.
        With `methods` or `parts` it has a column `method`, as `levels` always does.
    same_firms : pandas.DataFrame
        The same over each group's rows at the `firms` that are in both its sample and the first's,
        by KSS, OLS or ridge. A group that shares under two has no row, and `parts` have none.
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
            keys = ["group", "method"] if "method" in self.differences else ["group"]
            differences = self.differences.reset_index().set_index(keys)
            same_firms = self.same_firms.reset_index().set_index(keys).add_prefix(SAME_FIRMS)
            has_parts = "within_worker" in self.levels  # which are not taken at the same firms
            both = (differences if has_parts else differences.join(same_firms)).reset_index()
            table = pd.concat([table, both], ignore_index=True)
        table = table.astype(dict.fromkeys(["observations", "workers", "firms"], "Int64"))
        less = [None] * len(self.levels) + [self.levels.index[0]] * len(self.differences)
        table.insert(1, "less", pd.Series(less, dtype=object))
        table.attrs = self.levels.attrs
        return table

    def plot(self) -> "Figure":
        """Draw the shares and the standard deviation of firm effects, or else the five parts.

        Each method has its own colour, and its 95% intervals if it has any.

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
    window: int | str | Iterable | None = None,
    step: int | None = None,
    methods: Sequence[str] | str | None = None,
    tuning: str | None = None,
    parts: str | None = None,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> Comparison:
    """The decomposition for each group or window of periods, and how it differs between them.

    Each group gets its own effects, controls and sample, as if its rows were the whole data. The
    samples hold different firms, so each difference is also given at the firms that both share.
    Inside `compute_on(scheduler=…)`, each group is a task for the Dask cluster.

    Parameters
    ----------
    panel : Panel
        The whole panel.
    by : str, optional
        A column of the source, such as "sex", or any other `labels` of `kss_by_group`. Groups are
        taken in sorted order, and rows with none are left out. Give this or `window`.
    window : int or list of pairs, optional
        The number of periods in each window, 2 or more. Or else each window's first and last
        period, as in `[(1996, 2002), (2002, 2009)]` or "1996-2002,2002-2009". Both are included,
        and the first window is subtracted from the others. The panel needs a time column.
    step : int, optional
        With a number of periods, those from one window's start to the next. By default windows do
        not overlap. With 1 they roll. A difference between two that overlap has no standard error.
    methods : list of str, optional
        Any of those of `decompose`, as in "ols,kss". The default is KSS. All run on one sample of
        each group, the widest that suits them all: with KSS, that is its leave-out set.
    tuning : {"holdout", "reml"}, optional
        As for `ridge`. Each group gets its own penalties.
    parts : {"between_within"}, optional
        Split the variance into the five parts of `between_within`, by "kss", "ols" or "ridge".
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    Comparison
        The `levels`, the `differences`, and those at the `same_firms`. A group that has no
        result is named in a notice, and the others are still given.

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

    Windows can be given by their years, and methods set side by side:

    >>> windows = [(1985, 1994), (2005, 2016)]
    >>> both = akm.compare(akm.datasets.baseball_panel(), window=windows, methods="ols,kss")
    >>> both.levels[["method", "share_worker"]].round(2)
              method  share_worker
    group
    1985-1994    ols          0.61
    1985-1994    kss          0.44
    2005-2016    ols          0.64
    2005-2016    kss          0.48
    """
    question = Question(methods, tuning, parts)
    request = Request(methods=question.methods, tuning=tuning, exact=exact, draws=draws, seed=seed)
    accuracy = request.accuracy  # the request refuses an option that no method would use
    check = OutputCheck(panel, minimum_count, by)
    if (by is None) == (window is None):
        raise InputError("Give either a column of groups, such as 'sex', or a window of periods.")
    if window is not None:
        return compare_in(Split.by_window(panel, window, step), accuracy, check, question)
    if step is not None:
        raise InputError("A step applies to windows alone. Drop it.")
    return compare_in(Split.by_group(panel, by, check), accuracy, check, question)


def compare_in(
    split: Split, accuracy: Accuracy, check: OutputCheck, question: Question = USUAL
) -> Comparison:
    found, skipped = estimates(split, question, accuracy, check.rules)
    withheld: list[Notice] = []
    if not check.rules.are_off:
        check.require(bool(found), "Every group")
        found, withheld = kept_apart(split, question, found, check.rules)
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

    first, *later = found
    overlapping = [name for name in later if split.overlap(first, name)]
    levels, differences, same_firms = _frames(found, question, overlapping)
    if question.tuning == "reml" and not check.rules.are_off and not question.parts:
        # REML's penalty gives the variance over firms, to subtract from that over rows.
        levels[["lambda_worker", "lambda_firm"]] = np.nan

    template = "There is no result for {group}. {why}"
    notices = [Notice("group_skipped", template, group=str(k), why=v) for k, v in skipped.items()]
    log([*notices, *split.notices])
    notices += [*withheld, *split.notices, *_of_groups(found, len(question.methods) > 1)]
    if overlapping:
        notices.append(OVERLAP)

    remarks = [*_on_methods(question), *split.remarks]
    if skipped:
        remarks.append(f"There is no result for {', '.join(map(str, skipped))}.")
    kind = "comparison" if question.named is None else "comparison_of_methods"
    kind = "comparison_of_parts" if question.parts else kind
    levels = check.released(as_result(levels, kind, notices, remarks, by=split.by))
    differences, same_firms = check.released(differences), check.released(same_firms)
    differences.attrs = levels.attrs | {"less": storable(first)}
    same_firms.attrs = differences.attrs | {"same_firms": True}
    notices = levels.attrs["notices"]
    return Comparison(check.text(split.by), levels, differences, same_firms, notices, skipped)


def _frames(
    found: dict[Hashable, Estimate], question: Question, overlapping: list[Hashable]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The levels, the differences, and those at the same firms."""
    first, *later = found
    base = found[first]
    levels = _stacked({name: own.whole for name, own in found.items()})
    is_first = levels.index.isin([first])
    subtracted = levels[is_first].iloc[np.tile(range(len(base.whole)), len(later))]
    differences = _differences(levels[~is_first], subtracted, overlapping)

    same_firms = differences.iloc[:0].assign(firms=0)
    if sharing := [k for k in later if first in found[k].at_firms_of and k in base.at_firms_of]:
        own = _stacked({name: found[name].at_firms_of[first] for name in sharing})
        subtracted = _stacked({name: base.at_firms_of[name] for name in sharing})
        same_firms = _differences(own, subtracted, overlapping)
        same_firms["firms"] = own["firms"].to_numpy(int)

    if not question.parts:
        for end in ("low", "high"):
            of_variance = levels[f"share_firm_{end}"] * levels["var_outcome"]
            levels[f"sd_firm_{end}"] = np.sqrt(of_variance.clip(lower=0))
    if question.named is None and not question.parts:
        del differences["method"], same_firms["method"]
    return levels, differences, same_firms


def _stacked(frames: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Each group's rows in turn. A firm variance gets its root."""
    table = pd.concat(list(frames.values()))
    names = [name for name, frame in frames.items() for _ in frame.index]
    table.index = pd.Index(names, name="group", tupleize_cols=False)
    if "var_firm" not in table:
        return table
    sd = np.sqrt(table["var_firm"].where(table["var_firm"] > 0))
    return table.assign(sd_firm=sd, se_sd_firm=table["se_var_firm"] / (2 * sd))


def _differences(
    later: pd.DataFrame, first: pd.DataFrame, overlapping: list[Hashable]
) -> pd.DataFrame:
    """`first` has a row to subtract from each of the `later` groups'."""
    with_errors = [name for name in [*WITH_ERRORS, *FIVE_PARTS] if name in later]
    names = [name for name in ["var_outcome", *with_errors] if name in later]
    table = later[names] - first[names].to_numpy()
    table.insert(0, "method", later["method"])
    for name in with_errors:
        errors = (later[f"se_{name}"] ** 2 + first[f"se_{name}"].to_numpy() ** 2) ** 0.5
        table[f"se_{name}"] = errors.mask(table.index.isin(overlapping))
    for name in [name for name in WITH_INTERVALS if name in later]:
        table[f"{name}_low"] = table[name] - NORMAL * table[f"se_{name}"]
        table[f"{name}_high"] = table[name] + NORMAL * table[f"se_{name}"]
    return table


def _on_methods(question: Question) -> list[str]:
    """The notes that depend on the methods. Those of the usual table are in its caption."""
    if question.named is None and not question.parts:
        return []
    sample = f"its own {SAMPLE_LABELS[question.sample].lower()}"
    sample = "all of its rows" if question.sample == "all" else sample
    every = ", for every method" if len(question.methods) > 1 else ""
    remarks = [f"Each group has its own effects, and uses {sample}{every}."]
    if any(METHODS[method].has_standard_errors for method in question.methods):
        remarks.append("Each group's workers and firms are taken as fixed.")
    return remarks


def _of_groups(found: dict[Hashable, Estimate], names_methods: bool) -> list[Notice]:
    """Each of the groups' notices once, opened by the method and the groups that it concerns."""
    said = []
    for name, own in found.items():
        for method, notices in own.notices.items():
            opening = f"{method_in_words(method)} in " if method and names_methods else ""
            said += [(opening, name, notice) for notice in notices]
    return once_each(said)
