"""Another program's exact numbers on a seeded synthetic panel, which every clone can check.

They are those of `akm_kss` in xhdfe 2.24.2, with `leverages="exact"` and `leave_out_level` of
"match" or "obs". It divides by N − 1, and by match it centres as LeaveOutTwoWay does.
"""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import triple

import akmlib as akm

XHDFE = {
    "ols": [0.17292771369429333, 0.03996819085144041, 0.010989070837428115],
    "ols_debiased": [0.15099892696369524, 0.02826539571116739, 0.020762433602168107],
    "match": [0.14602345141405937, 0.024296568713192836, 0.023880223794386025],
    "observation": [0.14975784540804016, 0.026748597676125002, 0.022063677105146888],
}
OURS = {
    "ols": akm.ols,
    "ols_debiased": akm.ols_debiased,
    "match": lambda panel: akm.kss(panel, centring="leave_out_two_way"),
    "observation": lambda panel: akm.kss(panel, leave_out="observation"),
}


def synthetic_frame():
    """Sorting, match effects and uneven noise. RandomState's stream is frozen across releases."""
    random = np.random.RandomState(2020)
    workers, firms, years = 900, 150, 5
    premium, ability = random.normal(0, 0.2, firms), random.normal(0, 0.4, workers)
    spell = np.cumsum(random.rand(workers, years) < 0.15, axis=1)
    worker = np.repeat(np.arange(workers), years)
    taste = ability[:, None] + random.normal(0, 0.8, (workers, years + 1))
    rank = (firms / (1 + np.exp(-1.5 * taste))).astype(int)
    firm = np.argsort(premium)[rank[worker, spell.ravel()]]
    match = random.normal(0, 0.1, (workers, firms))[worker, firm]
    noise = random.normal(0, 0.1 + 0.2 * (firm % 2))
    y = ability[worker] + premium[firm] + match + noise
    frame = pd.DataFrame({"worker": worker, "firm": firm, "y": y})
    return frame[random.rand(len(frame)) < 0.85]


@pytest.fixture(scope="module")
def panel():
    return akm.Panel.from_frame(synthetic_frame(), worker="worker", firm="firm", outcome="y")


def test_the_samples_are_the_same(panel):
    inner = panel.leave_out_set()
    assert (panel.observations, panel.largest_component().observations) == (3828, 3824)
    sizes = inner.describe()[["observations", "workers", "firms", "matches", "movers"]]
    assert sizes.tolist() == [3756, 883, 141, 1380, 409]


@pytest.mark.parametrize("method", XHDFE)
def test_the_components_are_the_same(panel, method):
    ours = triple(OURS[method](panel.leave_out_set())) * 3756 / 3755
    assert ours == pytest.approx(XHDFE[method], abs=1e-10)


def test_the_default_centring_moves_kss_by_far_less_than_its_standard_error(panel):
    ours = akm.kss(panel.leave_out_set(), standard_errors=True)
    gaps = triple(ours) * 3756 / 3755 - XHDFE["match"]
    assert (abs(gaps) < 0.05 * np.array([ours.se_var_worker, ours.se_var_firm, ours.se_cov])).all()
