import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from akmlib import BlockModel, ConvergenceError, EffectModel, InputError, Penalties
from akmlib.simulation import paper_design
from akmlib.theory import Expected, Trial, cavity, optimal_penalties, sparse_limit

pytestmark = pytest.mark.slow

ERRORS = ["worker_mse", "firm_mse", "prediction_error"]
SHARES = ["share_worker", "share_firm", "share_2cov"]


def lopsided(workers, firms, tail):
    """Unequal types, one of them without links, some firms that never hire, and large means."""
    rng = np.random.default_rng(0)
    worker_types = rng.choice(4, workers, p=[0.6, 0.25, 0.1, 0.05])
    firm_types = rng.choice(2, firms, p=[0.8, 0.2])
    size = (1 + rng.pareto(tail, firms)) * (rng.random(firms) > 0.1)
    rates = np.array([[0.9, 0.1], [0.5, 2.5], [0.2, 6.0], [0, 0]])
    theta = size / np.bincount(firm_types, size)[firm_types]
    model = BlockModel(worker_types, firm_types, theta, rates * np.bincount(worker_types)[:, None])
    return model, EffectModel([8, 10, 13, 2], [-1, 2], 1.0, 0.5, 2.0)


def one_type(worker_degree, workers=1000, firms=500):
    return BlockModel([0] * workers, [0] * firms, [1 / firms] * firms, [[worker_degree * workers]])


DESIGNS = {
    "paper": paper_design(2, 15_000),
    "lopsided": lopsided(40_000, 20_000, tail=3),
    "large firms": lopsided(60_000, 3000, tail=1.8),
}


@pytest.mark.parametrize(
    "penalties", [Penalties(1e-4, 1e-4), Penalties(0.8, 2), Penalties(20, 0.1)]
)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_limit_is_the_mean_of_large_networks(design, penalties):
    limit = sparse_limit(*DESIGNS[design], penalties)
    draws = pd.DataFrame([Trial(*DESIGNS[design], seed).measure(penalties) for seed in range(6)])
    assert limit.converged
    assert list(limit.to_series()[ERRORS]) == pytest.approx(list(draws[ERRORS].mean()), rel=0.02)
    assert list(limit.to_series()[SHARES]) == pytest.approx(list(draws[SHARES].mean()), abs=0.012)
    assert limit.truth.var_outcome == pytest.approx(draws.var_outcome.mean(), rel=0.02)


@pytest.mark.parametrize("penalty", [1e-5, 0.7, 30])
def test_with_firm_effects_held_at_zero_it_is_a_sum_over_poisson_degrees(penalty):
    effects = EffectModel([2], [0], 1.5, 0.4, 3)
    limit = sparse_limit(one_type(1.7), effects, Penalties(penalty, 1e12))
    d = np.arange(60)
    chance, keep = stats.poisson.pmf(d, 1.7), d / (d + penalty)
    noise = d * 3.4 / (d + penalty) ** 2
    mse, by_link = chance @ ((1 - keep) ** 2 * 5.5 + noise), chance * d / 1.7
    assert limit.worker_mse == pytest.approx(mse, rel=1e-6)
    assert limit.prediction_error == pytest.approx(3.4 + mse, rel=1e-6)
    variance = by_link @ (keep**2 * 5.5 + noise) - (2 * by_link @ keep) ** 2
    assert limit.decomposition.var_worker == pytest.approx(variance, rel=1e-6)


def test_with_large_degrees_it_meets_the_papers_equivalent():
    model, effects = one_type(500, 20_000, 10_000), EffectModel([3], [-1], 2, 1, 3)
    limit, penalties = sparse_limit(model, effects, Penalties(5, 40)), Penalties(5, 40)
    equivalent = Expected(model, penalties).errors(effects)
    for name in ERRORS:
        assert getattr(limit, name) == pytest.approx(getattr(equivalent, name), rel=0.005)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(degree=st.floats(0.05, 50), worker=st.floats(-14, 12), firm=st.floats(-14, 12))
def test_swapping_the_sides_swaps_the_answers_at_any_penalty(degree, worker, firm):
    one = sparse_limit(
        one_type(degree), EffectModel([3], [-1], 2, 1, 3), Penalties(10**worker, 10**firm)
    )
    other = sparse_limit(
        one_type(2 * degree, 500, 1000),
        EffectModel([-1], [3], 1, 2, 3),
        Penalties(10**firm, 10**worker),
    )
    assert one.worker_mse == pytest.approx(other.firm_mse, rel=1e-4)
    assert one.decomposition.cov == pytest.approx(other.decomposition.cov, abs=1e-4)
    assert abs(one.decomposition.cov) ** 2 <= 1e-9 + (
        one.decomposition.var_worker * one.decomposition.var_firm
    )


def test_tiny_penalties_split_the_level_in_proportion_to_the_nodes():
    # Ridge's limit at zero has Σμ̂ = Σφ̂, so of a level of 9 the 1000 workers carry 3, 500 firms 6.
    limit = sparse_limit(one_type(40), EffectModel([9], [0], 0, 0, 1e-9), Penalties(1e-12, 1e-12))
    assert [limit.worker_mse, limit.firm_mse] == pytest.approx([36, 36], rel=1e-4)


@pytest.mark.parametrize(
    ("design", "penalties"), [("paper", Penalties(0.8, 2)), ("large firms", Penalties(1e-3, 1e-3))]
)
def test_the_sample_has_the_joint_distribution_of_a_large_network(design, penalties):
    limit, trial = sparse_limit(*DESIGNS[design], penalties), Trial(*DESIGNS[design])
    sides = zip(["worker", "firm"], trial.truth, trial.estimate(penalties), strict=True)
    for side, effect, estimate in sides:
        nodes = limit.sample[limit.sample.side == side]
        error = nodes.estimate - nodes.effect
        assert np.mean(error**2) == pytest.approx(getattr(limit, f"{side}_mse"), rel=0.02)
        assert (nodes.estimate[nodes.degree == 0] == 0).all()
        tolerance = 0.01 + 2 / np.sqrt(len(effect))
        assert stats.ks_2samp(nodes.estimate, estimate).statistic < tolerance
        assert stats.ks_2samp(error, estimate - effect).statistic < tolerance


@pytest.mark.parametrize("variances", [(2, 1, 3), (0.02, 5, 0.5)])
def test_with_zero_means_the_optimal_penalties_are_variance_ratios(variances):
    effects = EffectModel(np.zeros(4), np.zeros(2), *variances)
    found = optimal_penalties(DESIGNS["lopsided"][0], effects)
    known = [variances[2] / variances[0], variances[2] / variances[1]]
    assert [found.worker, found.firm] == pytest.approx(known, rel=0.01)


def test_no_point_of_a_grid_predicts_better_on_a_fresh_network():
    trial, grid = Trial(*DESIGNS["lopsided"], seed=9), np.geomspace(0.003, 3, 5)
    best = min(trial.measure(Penalties(a, b)).prediction_error for a in grid for b in grid)
    found = optimal_penalties(*DESIGNS["lopsided"])
    assert trial.measure(found).prediction_error < 1.005 * best


@pytest.mark.parametrize("variances", [(7, 0, 0.05), (0, 0, 0)])
def test_the_search_does_not_stall_where_the_error_is_flat(variances):
    model = lopsided(100_000, 500, tail=3)[0]
    effects = EffectModel([-0.7, 2.8, -0.4, 0], [-1.5, 0.8], *variances)
    found = sparse_limit(model, effects, optimal_penalties(model, effects)).prediction_error
    grid = [Penalties(a, b) for a in [1e-4, 1e-2, 0.1] for b in [1e-4, 0.1, 10, 100]]
    assert found <= 1.0001 * min(sparse_limit(model, effects, x).prediction_error for x in grid)


def test_without_convergence_there_are_no_numbers(monkeypatch):
    monkeypatch.setattr(cavity, "MOST_SWEEPS", 2)
    limit = sparse_limit(*DESIGNS["paper"], Penalties(0.1, 0.1))
    assert not limit.converged
    assert limit.to_series()[ERRORS + SHARES].isna().all()
    with pytest.raises(ConvergenceError):
        limit.sample.head()
    with pytest.raises(ConvergenceError):
        optimal_penalties(*DESIGNS["paper"])


def test_bad_requests_name_their_cause():
    with pytest.raises(InputError, match="above zero"):
        sparse_limit(*DESIGNS["paper"], Penalties(0, 1))
    with pytest.raises(InputError, match="never varies"):
        sparse_limit(one_type(2), EffectModel([1], [1], 0, 0, 0), Penalties(1, 1))
