"""Corrected variances within groups of rows, and between and within firms."""

from typing import Any

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats
from akmlib.data import Panel, covariates
from akmlib.data.covariates import Labels
from akmlib.disclosure import OutputCheck, Parts, Profile, alike
from akmlib.disclosure.check import REFUSED
from akmlib.errors import InputError
from akmlib.estimators.decomposition import COMPONENTS, Decomposition, negative_variances
from akmlib.estimators.leave_out.estimate import estimate_forms
from akmlib.estimators.leave_out.forms import (
    Form,
    Group,
    between_firms,
    components,
    outcome_variance,
)
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.results import Fit
from akmlib.estimators.workspace import Workspace
from akmlib.inference.samples import (
    as_result,
    ols_effects,
    on_leave_out_set,
    remarks_on,
    sizes_of,
    which_sample,
)
from akmlib.linalg import Accuracy
from akmlib.network import Network
from akmlib.notices import Notice

FEWEST_WORKERS = 5
FEWEST_FIRMS = 2
# A group whose outcome varies by less than this share of var y has no shares.
NO_VARIANCE = 1e-20
NOT_POSITIVE = (
    "The corrected part {part!r} is not positive: its noise is at least as large as its true "
    "value. Read it as too small to measure here, or add years to see more movers."
)
WITHHELD = Notice("groups_withheld", f"Some groups are withheld, since each rests on {REFUSED}.")


@checked
def between_within(
    panel: Panel,
    *,
    standard_errors: bool = False,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> pd.Series | pd.DataFrame:
    """The variance of the outcome in five corrected parts, between firms and within them.

    After Song, Price, Guvenen, Bloom and von Wachter (2019), and with KSS's correction::

        var y = var μ̄ + var φ + 2 cov(μ, φ) + var(μ − μ̄) + the rest

    where μ is the worker effect, μ̄ its mean at the row's firm, and φ the firm effect. The first
    three parts lie between firms, and the last two within.

    Parameters
    ----------
    panel : Panel
        Any sample. Its leave-out set is used.
    standard_errors : bool, default False
        Whether to add each part's standard error.
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        The parts in that order: `segregation`, `firm`, `sorting`, `within_worker` and `residual`.
        With `standard_errors`, a frame of their `estimate`, `se` and `share` of the total, with the
        sample's size. `attrs["notices"]` lists what to know before quoting one.

    Examples
    --------
    >>> panel = akm.datasets.baseball_panel()
    >>> akm.between_within(panel).round(3)
    segregation      0.005
    firm             0.004
    sorting          0.003
    within_worker    0.287
    residual         0.446
    Name: variance, dtype: float64
    """
    check = OutputCheck(panel, minimum_count)
    workspace = on_leave_out_set(panel, Accuracy(exact, draws, seed))
    result = between_within_in(workspace, standard_errors, check)
    effects = ols_effects(workspace, pd.DataFrame(result).iloc[:, 0]["firm"])
    check.require(check.rules.allow_rows(workspace.panel, None, [effects]), "The variance")
    return result


def between_within_in(
    workspace: Workspace, standard_errors: bool, check: OutputCheck
) -> pd.Series | pd.DataFrame:
    """Of the parts, only segregation is no number of the sample's decomposition, and is checked."""
    panel = workspace.panel
    found = corrected_parts(workspace, standard_errors)
    of_workers = ols_effects(workspace).worker
    is_hidden = check.rules.allow(lambda: Parts.of_segregation(panel, of_workers))
    check.require(is_hidden, "The variance between firms")

    result: Any = found["estimate"].rename("variance")
    if standard_errors:
        result = found[["estimate", "se"]].assign(share=result / result.sum(), **sizes_of(panel))
    remarks = [which_sample(panel), *remarks_on(panel)]
    return check.released(as_result(result, "between_within", found.attrs["notices"], remarks))


def corrected_parts(workspace: Workspace, standard_errors: bool) -> pd.DataFrame:
    """KSS's five parts, as `estimate_forms` gives them."""
    worker, firm, cov = components(workspace.network).values()
    segregation = between_firms(workspace.network) - firm - 2 * cov
    parts = _five_parts(outcome_variance(workspace.panel), worker, firm, cov, segregation)
    found = estimate_forms(workspace, parts, standard_errors)
    negative = [
        Notice("variance_not_positive", NOT_POSITIVE, part=name)
        for name, value in found["estimate"].drop("sorting").items()
        if value <= 0
    ]
    found.attrs["notices"] = [*negative, *found.attrs["notices"]]
    return found


def plug_in_parts(fit: Fit) -> pd.Series:
    """The five parts of these effects, with their noise left in."""
    network, split = fit.panel.network, fit.decomposition
    workforce = workforce_effects(network, fit.worker_effects.to_numpy())
    segregation = float(np.cov(workforce, ddof=0, aweights=network.firm_degree))
    return pd.Series(
        _five_parts(split.var_outcome, split.var_worker, split.var_firm, split.cov, segregation)
    )


def workforce_effects(network: Network, of_workers: Floats) -> Floats:
    """μ̄, the mean worker effect at each firm."""
    return network.adjacency.T @ of_workers / network.firm_degree


def _five_parts(total: Any, worker: Any, firm: Any, cov: Any, segregation: Any) -> dict[str, Any]:
    """From forms, or from numbers."""
    return {
        "segregation": segregation,
        "firm": firm,
        "sorting": 2 * cov,
        "within_worker": worker - segregation,
        "residual": total - worker - firm - 2 * cov,
    }


@checked
def kss_by_group(
    panel: Panel,
    labels: Labels,
    *,
    standard_errors: bool = False,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> pd.DataFrame:
    """KSS's components over the rows of each group, with effects that are common to all groups.

    It shows who works where. To see whether premiums differ between groups, or change over time,
    use `compare`.

    Parameters
    ----------
    panel : Panel
        Any sample. Its leave-out set is used.
    labels : str or list of str
        Each row's group: a column of the source such as "region", several as in "sex,region", or
        an expression such as "age // 10". Missing values form a group.
    standard_errors : bool, default False
        Whether to add `se_var_worker`, `se_var_firm` and `se_cov`.
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    pandas.DataFrame
        A row for each group, with its size, components and shares. `mc_se` is the largest Monte
        Carlo error that random probes add to its components, and is empty if there are none.
        `attrs["notices"]` lists what to know before quoting a number.

    Raises
    ------
    InputError
        If a group has under 5 workers or 2 firms.

    Examples
    --------
    >>> panel = akm.datasets.baseball_panel()
    >>> akm.kss_by_group(panel, "year // 10 * 10")[["observations", "var_worker"]].round(2)
           observations  var_worker
    group
    1980           3121        0.22
    1990           8681        0.26
    2000           8045        0.31
    2010           5363        0.34
    """
    check = OutputCheck(panel, minimum_count, labels)
    workspace = on_leave_out_set(panel, Accuracy(exact, draws, seed))
    given = covariates.groups(workspace.panel, labels)
    check.refuse_ids(workspace.panel, given)
    return _in_groups(workspace, check.pooled(workspace.panel, given), standard_errors, check)


def _in_groups(
    workspace: Workspace, labels: pd.Series, standard_errors: bool, check: OutputCheck
) -> pd.DataFrame:
    panel = workspace.panel
    group_of_row, names = pd.factorize(labels, sort=True, use_na_sentinel=False)
    index = pd.Index(names, name="group")
    in_order = np.argsort(group_of_row, kind="stable")
    rows = np.split(in_order, np.cumsum(np.bincount(group_of_row))[:-1])
    groups = [Group.of_rows(panel, own) for own in rows]
    sizes = {
        "observations": [len(own) for own in rows],
        "workers": [len(group.workers) for group in groups],
        "firms": [len(group.firms) for group in groups],
    }
    table = pd.DataFrame(sizes, index)
    _require_large_enough(table)

    forms: dict[tuple, Form] = {}
    for number, group in enumerate(groups):
        forms |= {(number, name): form for name, form in group.components().items()}
    with_errors = list(forms) if standard_errors else []
    for number, own in enumerate(rows):
        forms[number, "var_outcome"] = outcome_variance(panel, own)
    found = estimate_forms(workspace, forms, with_errors, group_of_row)

    estimates = found["estimate"].unstack()
    varies = estimates["var_outcome"] >= NO_VARIANCE * workspace.once(Regression).variance
    splits = [
        Decomposition.from_components(variance, values)
        for variance, values in zip(
            estimates["var_outcome"].where(varies), estimates[COMPONENTS].to_numpy(), strict=True
        )
    ]
    shares = pd.DataFrame([split.to_series() for split in splits], index)
    table = pd.concat([table, shares.fillna({"var_outcome": 0.0})], axis=1)
    table["mc_se"] = found["mc_se"].unstack()[COMPONENTS].max(axis=1).to_numpy()
    if standard_errors:
        for name in COMPONENTS:
            table[f"se_{name}"] = found["se"].unstack()[name].to_numpy()

    negative = dict.fromkeys(notice for split in splits for notice in negative_variances(split))
    notices = [
        *labels.attrs.get("notices", []),
        *(notice.after("In one group or more: ") for notice in negative),
        *found.attrs["notices"],
    ]
    if not check.rules.are_off:
        profiles = {}
        for number, var_firm in enumerate(table["var_firm"]):
            effects, is_own = ols_effects(workspace, var_firm), group_of_row == number
            if check.rules.allow_rows(panel, is_own, [effects]):
                profiles[number] = Profile.of(panel, panel, is_own, effects)
        check.require(profiles, "Every group")
        table = table.iloc[alike(profiles)]
        if len(table) < len(groups):
            notices.append(WITHHELD)
    remarks = [which_sample(panel), *remarks_on(panel)]
    return check.released(as_result(table, "subgroups", notices, remarks, by=str(labels.name)))


def _require_large_enough(sizes: pd.DataFrame) -> None:
    is_small = (sizes["workers"] < FEWEST_WORKERS) | (sizes["firms"] < FEWEST_FIRMS)
    if is_small.any():
        raise InputError(
            f"{is_small.sum():,} of the {len(sizes):,} groups are too small, the first being "
            f"{sizes.index[is_small].tolist()[0]!r}: each needs {FEWEST_WORKERS} workers and "
            f"{FEWEST_FIRMS} firms in the leave-out set. Merge small groups."
        )
