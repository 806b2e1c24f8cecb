from math import log, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv, norm

from akmlib import BlockModel, EffectModel, InputError, Penalties
from akmlib.simulation import paper_design
from akmlib.theory import Bernstein, bounds, gaps, smallest_penalties

MODEL, EFFECTS = paper_design(4, 80, seed=1)
LINKS = MODEL.link_rates[MODEL.worker_types][:, MODEL.firm_types] * MODEL.theta


def printed_bounds(t, own, other, chi, noise):
    """One side's bounds, term by term as printed. `chi` is the χ bracket of Theorem 5.2."""
    (lam, low, high, size, mean, var), (lam2, low2, _, size2, mean2, var2) = own, other
    c = 5 + 16 * (high + lam) / (low + lam)
    ratio = sqrt((high + lam) / (low2 + lam2))
    unnormalised = c * (high + lam) / lam**2 * t
    bias = unnormalised * (lam * sqrt(size) * mean + lam2 * ratio * sqrt(size2) * mean2)
    bias += 2 * lam2 * (high + lam) / lam**2 * bracket(own, other) * t * sqrt(size2) * mean2
    second = (2 / lam + 1 / (low + lam)) * c * (high + lam) ** 2 / lam**3 * t
    third = 4 / lam * sqrt(1 / lam2) + 1 / (low + lam) * sqrt(1 / (low2 + lam2))
    third *= (high + lam) ** 2.5 / lam**3 * (c * ratio + 2 * chi) * t
    variance = noise * unnormalised + abs(lam**2 * var - lam * noise) * second
    variance += abs(lam2**2 * var2 - lam2 * noise) * third
    return [8 * t, 16 * t * ((high + lam) / lam) ** 2, unnormalised, bias, variance]


def bracket(own, other):
    return sqrt(max(1, own[2] / (other[1] + other[0]))) + 2 * sqrt((own[2] + own[0]) / other[0])


@pytest.mark.parametrize("as_proved", [False, True])
@pytest.mark.parametrize("penalties", [Penalties(40, 55), Penalties(0.5, 0.1)])
def test_bounds_are_the_papers(penalties, as_proved):
    dw, df = LINKS.sum(1), LINKS.sum(0)
    worker = (penalties.worker, dw.min(), dw.max(), 240, sqrt(30), 2)
    firm = (penalties.firm, df.min(), df.max(), 80, 0.4 * sqrt(30), 1)
    t = sqrt(3 * log(320 / 0.01) / min(sum(worker[:2]), sum(firm[:2])))
    chi = bracket(worker, firm) if as_proved else bracket(firm, worker)
    table = bounds(MODEL, EFFECTS, penalties, 0.01, as_proved=as_proved)
    assert list(table) == ["theorem", "bound", "probability", "applies"]
    assert table.bound["adjacency"] == pytest.approx(4 * t)
    workers, firms = table.filter(like="_worker", axis=0), table.filter(like="_firm", axis=0)
    assert list(workers.bound) == pytest.approx(printed_bounds(t, worker, firm, chi, 3))
    assert list(firms.bound) == pytest.approx(
        printed_bounds(t, firm, worker, bracket(firm, worker), 3)
    )
    g = 1 / 3
    last = [12 + 7 * g, 6 + 13 * g] if as_proved else [13 + 6 * g, 5 + 13 * g]
    lost = [3 + 4 * g] * 3 + [4 + 4 * g, 3 + 5 * g, 8 + 4 * g, 3 + 9 * g, 11 + 7 * g, 6 + 12 * g]
    assert list(table.probability) == pytest.approx(1 - 0.01 * np.array(lost + last) / (1 + g))
    assert list(firms.theorem) == ["4.2", "4.3", "4.4", "5.1", "5.2"]
    assert (table.applies == (t <= 1)).all()


@settings(derandomize=True, deadline=None, max_examples=20)
@given(epsilon=st.floats(1e-9, 0.99))
def test_the_condition_starts_at_the_smallest_penalties(epsilon):
    least = smallest_penalties(MODEL, epsilon)
    table = bounds(MODEL, EFFECTS, least, epsilon)
    assert table.applies.all()
    assert table.bound["adjacency"] == pytest.approx(4)
    assert table.probability.between(0, 1).all()
    for lower in Penalties(0.999 * least.worker, 1e3), Penalties(1e3, 0.999 * least.firm):
        assert not bounds(MODEL, EFFECTS, lower, epsilon).applies.any()


def test_a_dense_network_needs_no_penalty_for_theorem_4_2_alone():
    model = BlockModel([0] * 100, [0] * 100, [0.01] * 100, [[5000]])
    assert smallest_penalties(model) == Penalties(0, 0)
    table = bounds(model, EffectModel([0], [1], 1, 1, 1), Penalties(0, 0))
    assert list(table.applies) == list(table.theorem == "4.2")
    assert np.isinf(table.bound[~table.applies]).all()


def dense_quantities(b, penalties):
    penalty = np.repeat([penalties.worker, penalties.firm], b.shape)
    normal = np.block([[np.diag(b.sum(1)), b], [b.T, np.diag(b.sum(0))]])
    root = np.sqrt(normal.diagonal() + penalty)
    g = inv(normal + np.diag(penalty))
    e = (normal / np.outer(root, root))[:240, 240:]
    bias = -g @ (penalty * np.concatenate(EFFECTS.means(MODEL)))
    variance = g @ (3 * normal + np.diag(penalty**2 * np.repeat([2, 1], b.shape))) @ g
    values = {"adjacency": e}
    for side, part, half in ("worker", slice(240), e), ("firm", slice(240, None), e.T):
        values[f"laplacian_{side}"] = np.eye(len(half)) - half @ half.T
        values[f"inverse_{side}"] = inv(values[f"laplacian_{side}"])
        values[f"unnormalised_inverse_{side}"] = g[part, part]
        values[f"bias_{side}"], values[f"variance_{side}"] = bias[part], variance[part, part]
    return values


@pytest.mark.parametrize("penalties", [Penalties(0.8, 2), Penalties(30, 40)])
def test_lanczos_gaps_match_dense_norms_and_lie_within_the_bounds(penalties):
    network = MODEL.draw(0)
    realised = dense_quantities(network.adjacency.toarray(), penalties)
    expected = dense_quantities(LINKS, penalties)
    measured, sizes = (gaps(MODEL, EFFECTS, penalties, drawn) for drawn in (network, None))
    for name in expected:
        assert measured[name] == pytest.approx(norm(realised[name] - expected[name], 2), rel=2e-3)
        assert sizes[name] == pytest.approx(norm(expected[name], 2), rel=5e-3)
    assert (measured < bounds(MODEL, EFFECTS, penalties).bound).all()


def test_a_network_without_randomness_has_no_gap():
    model = BlockModel([0] * 32, [0] * 4, [0.25] * 4, [[128]])
    measured = gaps(model, EffectModel([1], [2], 1, 1, 1), Penalties(1, 1), model.draw())
    assert measured.max() < 1e-8


def test_bernstein_has_the_exact_variance_and_bounds_simulated_norms():
    scale = np.sqrt(np.outer(LINKS.sum(1) + 2, LINKS.sum(0) + 5))
    spread = LINKS * (1 - LINKS) / scale**2
    bernstein = Bernstein.of_links(MODEL, Penalties(2, 5))
    assert bernstein.variance == pytest.approx(max(spread.sum(0).max(), spread.sum(1).max()))
    assert bernstein.largest_term == pytest.approx((np.maximum(LINKS, 1 - LINKS) / scale).max())
    norms = np.array([norm((MODEL.draw(s).adjacency - LINKS) / scale, 2) for s in range(50)])
    assert bernstein.mean / 4 < norms.mean() < bernstein.mean
    assert Bernstein(0.5, 3, 10).tail(np.array([0, 8])) == pytest.approx(
        [1, 10 * np.exp(-32 / 8.5)]
    )


def test_bad_requests_name_their_cause():
    with pytest.raises(InputError, match="probability above 0"):
        bounds(MODEL, EFFECTS, Penalties(1, 1), epsilon=0)
    with pytest.raises(InputError, match="different nodes"):
        gaps(MODEL, EFFECTS, Penalties(1, 1), paper_design(2, 100)[0].draw())
    with pytest.raises(InputError, match="no 'bias'"):
        gaps(MODEL, EFFECTS, Penalties(1, 1), MODEL.draw(), ("bias",))
