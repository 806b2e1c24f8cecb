"""The corrected components in each period, and the autocovariances of premiums, as forms."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, combinations_with_replacement, pairwise
from math import nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.data import Panel
from akmlib.data.check_pay import check_variation
from akmlib.data.firm_periods import firm_and_period, times_of
from akmlib.estimators.decomposition import COMPONENTS, Decomposition, Origin, negative_variances
from akmlib.estimators.imputations import imputation_variance
from akmlib.estimators.leave_out.bias import Corrected, corrected
from akmlib.estimators.leave_out.career_noise import SmoothCareers
from akmlib.estimators.leave_out.career_variance import CareerSampling
from akmlib.estimators.leave_out.careers import CareerNoise
from akmlib.estimators.leave_out.components import KSS_METHODS
from akmlib.estimators.leave_out.forms import Form, Group, PooledCovariance, outcome_variance
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.standard_errors import (
    CLEAR_OF_ZERO,
    WITH_ERRORS,
    KSSDecomposition,
    normal_intervals,
    share_forms,
    slopes_of_correlation,
    with_intervals,
)
from akmlib.estimators.leave_out.units import Workers
from akmlib.estimators.workspace import Workspace
from akmlib.network import Network
from akmlib.runtime.memory import release_unused
from akmlib.runtime.parallel import run_all, side_by_side

# The eigenvalues of a period's forms are not sought.
NO_EIGENVALUES = pd.DataFrame({"ratio_1": [nan]})


class Pairs(NamedTuple):
    """The firm-periods that lie one lag apart, in runs of these `sizes` for each earlier period."""

    earlier: Integers
    later: Integers
    sizes: Integers


class Moments:
    """On a leave-out set of firm-periods, for the `periods` of these numbers.

    A period's forms are its three components and var y. A lag's are the variance of either side of
    its pairs, and their covariance.
    """

    def __init__(self, workspace: Workspace, periods: list[int]) -> None:
        self.workspace = workspace
        panel = workspace.panel

        def of_period(period: int) -> tuple[Group, list[Form]]:
            rows = np.flatnonzero(panel.period == period)
            assert panel.period_labels is not None
            subject = f"In {panel.period_labels[period]}, the outcome"
            check_variation(panel.raw_outcome[rows], subject)
            group = Group.of_rows(panel, rows)
            return group, [*group.components().values(), outcome_variance(panel, rows)]

        jobs = (partial(of_period, period) for period in periods)
        _, *found = side_by_side(partial(workspace.once, Regression), *jobs)
        self.groups = {period: group for period, (group, _) in zip(periods, found, strict=True)}
        self.pairs = _pairs(panel, periods)
        lags = [_of_pairs(workspace.network, pairs) for pairs in self.pairs.values()]
        self.forms: list[list[Form]] = [*(forms for _, forms in found), *lags]

    def estimated(self) -> tuple[list[KSSDecomposition], pd.DataFrame]:
        """The decomposition of each period, and a row for each lag."""
        workspace = self.workspace
        found = self._corrected(workspace)
        added = imputation_variance(workspace, lambda other: _numbers(self._corrected(other)))
        imputed = pd.DataFrame(
            added + np.zeros((len(found), len(WITH_ERRORS))), columns=WITH_ERRORS
        )

        sampling = CareerSampling(SmoothCareers(workspace.once(noise_of)))
        release_unused()
        jobs: list[Callable] = [
            partial(_of_period, sampling, period, group) for period, group in self.groups.items()
        ]
        jobs += [partial(_of_lag, sampling)] * len(self.pairs)

        def finished(k: int) -> Any:
            return jobs[k](self.forms[k], found[k], imputed.iloc[k])

        results = run_all(finished, range(len(jobs)), "Standard errors", threads=True)
        levels, lags = results[: len(self.groups)], results[len(self.groups) :]
        return levels, pd.DataFrame(lags, pd.Index(list(self.pairs), name="lag"))

    def _corrected(self, workspace: Workspace) -> list[Corrected]:
        """All the forms share their probes."""
        noise = workspace.once(noise_of)
        found = corrected(noise.units.regression, noise, list(chain(*self.forms)))
        ends = accumulate(map(len, self.forms), initial=0)
        return [found.of(slice(*own)) for own in pairwise(ends)]


def noise_of(workspace: Workspace) -> CareerNoise:
    return CareerNoise(Workers(workspace.once(Regression)))


def _pairs(panel: Panel, periods: list[int]) -> dict[int, Pairs]:
    """By lag, for each one at which two firms or more can be compared."""
    assert panel.period_labels is not None
    times = times_of(panel.period_labels)
    firm, period = firm_and_period(panel)
    cells = {each: np.flatnonzero(period == each) for each in periods}
    runs = defaultdict(list)
    for one, other in combinations_with_replacement(periods, 2):
        _, *places = np.intersect1d(firm[cells[one]], firm[cells[other]], True, True)
        if len(places[0]):
            runs[int(times[other] - times[one])].append(
                (cells[one][places[0]], cells[other][places[1]])
            )

    pairs = {}
    for lag in sorted(runs):
        earlier, later = zip(*runs[lag], strict=True)
        sizes = np.array([len(run) for run in earlier], np.int32)
        if sizes.max() > 1:
            pairs[lag] = Pairs(np.concatenate(earlier), np.concatenate(later), sizes)
    return pairs


def _of_pairs(network: Network, pairs: Pairs) -> list[Form]:
    """Each pair has the weight of its earlier rows."""
    effects = Group.whole(network).firm
    earlier, later = effects[pairs.earlier], effects[pairs.later]
    weight = network.firm_degree[pairs.earlier]

    def form(left: sparse.csr_array, right: sparse.csr_array) -> Form:
        return Form({PooledCovariance(left, right, weight / weight.sum(), sizes=pairs.sizes): 1.0})

    if np.array_equal(pairs.earlier, pairs.later):
        return [form(earlier, earlier)] * 3
    return [form(earlier, earlier), form(later, later), form(earlier, later)]


def _split(found: Corrected) -> Decomposition:
    """A lag's numbers are read in the same way: two variances, a covariance and a correlation."""
    var_outcome = found.values[3] if len(found.values) > 3 else np.abs(found.plug_in).max()
    mc_se = None if found.mc_se is None else found.mc_se[:3]
    return Decomposition.from_components(float(var_outcome), found.values[:3], found.draws, mc_se)


def _numbers(found: list[Corrected]) -> Floats:
    return np.array([_split(each).to_series()[WITH_ERRORS] for each in found])


def _of_period(
    sampling: CareerSampling,
    period: int,
    group: Group,
    forms: list[Form],
    found: Corrected,
    imputed: pd.Series,
) -> KSSDecomposition:
    rows = int(np.count_nonzero(sampling.regression.panel.period == period))
    origin = Origin("leave-out", KSS_METHODS["worker"], rows, len(group.workers), len(group.firms))
    split = _split(found)
    split = replace(split, origin=origin, notices=tuple(negative_variances(split)))

    named = dict(zip(COMPONENTS, forms, strict=False))
    named |= share_forms(split, named, forms[-1])
    variances = dict(zip(named, sampling.variances(list(named.values())), strict=True))
    excess = sampling.excess(np.bincount(group.workers, group.worker_weight, group.network.workers))
    return with_intervals(
        split, normal_intervals(split, variances), imputed, excess, NO_EIGENVALUES
    )


def _of_lag(
    sampling: CareerSampling, forms: list[Form], found: Corrected, imputed: pd.Series
) -> dict[str, float]:
    """The correlation's error is a weighted sum of its three parts', to first order."""
    split = _split(found)
    is_lag_zero = forms[0] is forms[1]
    slopes = np.array(list(slopes_of_correlation(split).values()))
    needed, factors = [forms[2]], [np.array([0, 0, 1])]
    if len(slopes) and slopes.all() and not is_lag_zero:
        terms = [
            term for form in forms for term in form.terms if isinstance(term, PooledCovariance)
        ]
        needed.append(PooledCovariance.joined(terms, slopes))
        factors.append(slopes)

    errors = np.full(2, nan)
    for k, variance in enumerate(sampling.variances(needed)):
        errors[k] = max(variance.estimated, variance.least)
        if found.errors is not None:
            errors[k] += np.sum((factors[k] @ found.errors) ** 2)
    se_covariance, se_correlation = np.sqrt(errors + imputed[["cov", "correlation"]].to_numpy())
    if not (found.values[:2] > CLEAR_OF_ZERO * se_covariance).all():
        se_correlation = nan
    row = {
        "covariance": split.cov,
        "se_covariance": se_covariance,
        "correlation": split.correlation,
        "se_correlation": se_correlation,
    }
    if is_lag_zero and len(slopes):
        row |= {"correlation": 1.0, "se_correlation": 0.0}
    return row
