"""Which of `drift`'s periods and lags pass the output check."""

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.data import Panel
from akmlib.data.firm_periods import firm_and_period
from akmlib.disclosure import Behind, Parts, Profile, Rules, alike
from akmlib.disclosure.rules import Sum
from akmlib.inference.drift.moments import Pairs


def periods_allowed(rules: Rules, sample: Panel, effects: dict[int, Behind]) -> list[int]:
    """Any two can be subtracted, and a worker or firm in only one of them must not stand out."""
    firm, _ = firm_and_period(sample)
    to_firms = sparse.csr_array((np.ones(len(firm)), (np.arange(len(firm)), firm)))
    profiles = {}
    for period, own in effects.items():
        rows = sample.period == period
        if rules.allow_rows(sample, rows, [own]):
            profile = Profile.of(sample, sample, rows, own)
            profiles[period] = profile._replace(firms=profile.firms @ to_firms)
    return alike(profiles)


def allows_lag(rules: Rules, sample: Panel, pairs: Pairs, premiums: Floats) -> bool:
    """By each worker's and firm's part in the covariance and the two variances, over all pairs."""
    network = sample.network
    weight = network.firm_degree[pairs.earlier]
    run = np.repeat(np.arange(len(pairs.sizes)), pairs.sizes)

    def centred(cells: Integers) -> Floats:
        means = np.bincount(run, weight * premiums[cells]) / np.bincount(run, weight)
        return premiums[cells] - means[run]

    def by_match(of_pairs: Floats) -> Floats:
        of_cells = np.bincount(pairs.earlier, of_pairs, network.firms)
        return network.match_weight * of_cells[network.firm]

    earlier, later = centred(pairs.earlier), centred(pairs.later)
    share = by_match(np.ones(len(weight)))
    sums = [Sum(share), *(Sum(by_match(each)) for each in (earlier**2, later**2, earlier * later))]
    firm, _ = firm_and_period(sample)
    return rules.allow(lambda: Parts(network.worker, firm[network.firm], share, sums))
