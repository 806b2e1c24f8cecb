import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from akmlib import BlockModel, EffectModel, InputError
from akmlib.simulation import paper_design, simulate

SMALL = {
    "worker_types": [0, 1, 0, 1, 1],
    "firm_types": [0, 0, 1, 2, 2],
    "theta": [0.8, 0.2, 1.0, 0.0, 1.0],
    "affinity": [[2.0, 2.0, 0.1], [1.5, 0.0, 2.7]],
}
PROBABILITIES = np.array([[0.8, 0.2, 1.0, 0.0, 0.05], [0.4, 0.1, 0.0, 0.0, 0.9]])[[0, 1, 0, 1, 1]]


def test_links_are_independent_bernoulli_even_at_high_probabilities():
    model, rng, count = BlockModel(**SMALL), np.random.default_rng(0), 3000
    links = np.array([model.draw(rng).adjacency.toarray().ravel() for _ in range(count)])
    p = PROBABILITIES.ravel()
    assert set(np.unique(links)) == {0, 1}
    assert (np.abs(links.mean(axis=0) - p) <= 4 * np.sqrt(p * (1 - p) / count)).all()
    correlation = np.corrcoef(links[:, (p > 0) & (p < 1)].T)
    assert np.abs(np.triu(correlation, 1)).max() < 4 / np.sqrt(count)


def test_expected_degrees_are_sums_of_probabilities():
    model = BlockModel(**SMALL)
    np.testing.assert_allclose(model.worker_degree, PROBABILITIES.sum(axis=1))
    np.testing.assert_allclose(model.firm_degree, PROBABILITIES.sum(axis=0))


def test_a_large_network_has_the_expected_links_in_each_block():
    model, _ = paper_design(2, 100_000, seed=1)  # 3e10 pairs: more than a 32-bit index holds
    network = model.draw(2)
    counts = np.zeros((5, 5))
    np.add.at(counts, (model.worker_types[network.worker], model.firm_types[network.firm]), 1)
    assert (np.abs(counts - model.affinity) < 4 * np.sqrt(model.affinity)).all()
    assert (network.workers, network.firms) == (300_000, 100_000)


def test_paper_design_follows_section_6_1():
    model, effects = paper_design(2, 20_000, seed=0)
    np.testing.assert_allclose(model.affinity[1], [800, 8000, 800, 800, 800])
    theta = model.theta[model.firm_types == 0]
    assert stats.kstest(theta / theta.min(), stats.pareto(2).cdf).pvalue > 0.001
    worker, firm = effects.draw(model, 1)
    assert np.var(worker - model.worker_types) == pytest.approx(2, rel=0.03)
    assert np.mean((firm - 0.4 * model.firm_types) ** 2) == pytest.approx(1, rel=0.03)


def test_simulate_adds_noise_to_effects_and_repeats_with_its_seed():
    design = paper_design(2, 10_000, seed=0, noise_variance=4.0)
    frame = simulate(*design, seed=3)
    assert list(frame) == ["worker", "firm", "y", "worker_effect", "firm_effect"]
    assert frame.groupby("worker").worker_effect.nunique().max() == 1
    assert frame.groupby("firm").firm_effect.nunique().max() == 1
    assert (frame.y - frame.worker_effect - frame.firm_effect).var() == pytest.approx(4, rel=0.03)
    assert frame.equals(simulate(*design, seed=3))
    assert not frame.equals(simulate(*design, seed=4))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"affinity": [[2.0, 2.5, 0.1], [1.5, 0.0, 2.7]]}, "link probability of 1.25"),
        ({"affinity": [[2.0, -1, 0.1], [1.5, 0.0, 2.7]]}, "negative"),
        ({"affinity": np.zeros((2, 3))}, "all zero"),
        ({"affinity": [1.0, 2.0]}, "matrix"),
        ({"theta": [0.8, 0.1, 1.0, 0.0, 1.0]}, "sums to 0.9 in firm type 0"),
        ({"theta": [1.2, -0.2, 1.0, 0.0, 1.0]}, "negative"),
        ({"theta": [0.8, np.nan, 1.0, 0.0, 1.0]}, "finite"),
        ({"theta": [1.0]}, "1 entries for 5 firms"),
        ({"worker_types": [0, 0, 0]}, "Worker type 1 is empty"),
        ({"worker_types": [1, 2, 1]}, "has type 2"),
        ({"firm_types": [0, 0.5, 1, 2, 2]}, "has type 0.5"),
        ({"firm_types": list("abcde")}, "numbers"),
    ],
)
def test_an_impossible_network_names_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        BlockModel(**SMALL | change)


def test_impossible_effects_name_their_cause():
    with pytest.raises(InputError, match="firm_variance.*negative"):
        EffectModel([0], [0], 1, -1, 1)
    with pytest.raises(InputError, match="one mean for each type"):
        EffectModel([0], [0], 1, 1, 1).draw(BlockModel(**SMALL))


def test_a_design_too_dense_for_its_size_is_refused_not_capped():
    with pytest.raises(InputError, match="link probability.*more firms or a lower c"):
        paper_design(50, 40, seed=0)


def test_a_model_is_not_changed_through_the_callers_arrays():
    theta = np.array(SMALL["theta"])
    model = BlockModel(**SMALL | {"theta": theta})
    theta[0] = 9
    assert model.theta[0] == 0.8


@settings(derandomize=True, deadline=None, max_examples=40)
@given(c=st.floats(0.01, 20), firms=st.integers(5, 60), seed=st.integers(0, 99))
def test_a_tiny_design_is_either_valid_or_refused(c, firms, seed):
    try:
        model, _ = paper_design(c, firms, seed)
    except InputError as error:
        assert "more firms" in str(error)
    else:
        assert model.firm_degree.sum() == pytest.approx(1.4 * c * firms)
        assert (model.draw(seed).count == 1).all()
