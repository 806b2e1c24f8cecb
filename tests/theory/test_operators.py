"""Operators against the paper's blockwise formulas in dense algebra, and against simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import eigvalsh, inv, matrix_rank, norm
from numpy.testing import assert_allclose

from akmlib import BlockModel, EffectModel, InputError, Penalties
from akmlib.network import Network
from akmlib.simulation import paper_design
from akmlib.theory import Expected, Realised, dense

MODEL = BlockModel(
    [0, 1, 0, 1, 1, 0, 1], [0, 1, 2, 2, 0], [0.7, 1, 0.4, 0.6, 0.3], [[4, 1, 2], [1, 3, 5]]
)
EFFECTS = EffectModel([1.0, -2.0], [0.5, 0.0, 3.0], 2.0, 0.7, 1.5)
PENALTIES = Penalties(0.4, 3.1)
LINKS = MODEL.affinity[MODEL.worker_types][:, MODEL.firm_types] * MODEL.theta
LINKS = LINKS / np.array([3, 4])[MODEL.worker_types, None]
NETWORK = Network.from_links(
    np.array([0, 0, 0, 1, 1, 2, 3, 3, 4, 5]), np.array([0, 0, 1, 1, 2, 2, 0, 2, 3, 3]), 7, 5
)
CASES = {
    "realised": lambda: (Realised(NETWORK, PENALTIES), NETWORK.adjacency.toarray()),
    "expected": lambda: (Expected(MODEL, PENALTIES), LINKS),
}


@pytest.mark.parametrize("side", ["worker", "firm"])
@pytest.mark.parametrize("case", CASES)
def test_matrices_bias_and_variance_match_the_papers_formulas(case, side):
    operators, b = CASES[case]()
    order = slice(None, None, 1 if side == "worker" else -1)
    b = b if side == "worker" else b.T
    own, other = (PENALTIES.worker, PENALTIES.firm)[order]
    own_mean, other_mean = EFFECTS.means(MODEL)[order]
    own_variance, other_variance = (2.0, 0.7)[order]
    d, d_other = np.diag(b.sum(1) + own), np.diag(b.sum(0) + other)
    e = inv(d) ** 0.5 @ b @ inv(d_other) ** 0.5
    laplacian, identity = d - b @ inv(d_other) @ b.T, np.eye(len(b))
    g = inv(laplacian)
    inner = (own**2 * own_variance - own * 1.5) * identity
    inner += (other**2 * other_variance - other * 1.5) * b @ inv(d_other) ** 2 @ b.T
    pairs = [
        (operators.normalised_adjacency(), e if side == "worker" else e.T),
        (operators.projection(side), e @ e.T),
        (operators.projection(side, normalised=False), b @ inv(d_other) @ b.T),
        (operators.laplacian(side), identity - e @ e.T),
        (operators.laplacian(side, normalised=False), laplacian),
        (operators.inverse_laplacian(side), inv(identity - e @ e.T)),
        (operators.inverse_laplacian(side, normalised=False), g),
        (operators.covariance(EFFECTS, side, side), 1.5 * g + g @ inner @ g),
    ]
    for operator, matrix in pairs:
        assert_allclose(dense(operator), matrix, atol=1e-9)
    bias = g @ (-own * own_mean + other * b @ inv(d_other) @ other_mean)
    assert_allclose(operators.bias(*EFFECTS.means(MODEL))[side], bias, atol=1e-9)


def test_the_covariance_of_section_2_3():
    operators, b = CASES["realised"]()
    dw, df = np.diag(b.sum(1) + 0.4), np.diag(b.sum(0) + 3.1)
    gw, gf = inv(dw - b @ inv(df) @ b.T), inv(df - b.T @ inv(dw) @ b)
    printed = 1.5 * (-gw @ b @ inv(df) + gw @ (0.4 * inv(dw) @ b + 3.1 * b @ inv(df)) @ gf)
    fixed = EffectModel([0, 0], [0, 0, 0], 0, 0, 1.5)
    assert_allclose(dense(operators.covariance(fixed, "worker", "firm")), printed, atol=1e-9)


def test_moments_and_prediction_error_match_simulated_ridge_regressions():
    rng, count = np.random.default_rng(0), 400_000
    worker, firm = (np.repeat(x, NETWORK.count) for x in (NETWORK.worker, NETWORK.firm))
    x = np.hstack([np.eye(7)[worker], np.eye(5)[firm]])
    spread = np.sqrt(np.repeat([2.0, 0.7], [7, 5]))
    beta = rng.normal(np.concatenate(EFFECTS.means(MODEL)), spread, (count, 12))
    y = rng.normal(beta @ x.T, np.sqrt(1.5))
    error = y @ x @ inv(x.T @ x + np.diag(np.repeat([0.4, 3.1], [7, 5]))) - beta
    operators = Realised(NETWORK, PENALTIES)
    between = dense(operators.covariance(EFFECTS, "worker", "firm"))
    assert_allclose(np.cov(error.T)[:7, 7:], between, atol=0.01)

    miss = rng.normal(error[:, :7, None] + error[:, None, 7:], np.sqrt(1.5))
    sse = np.sum((rng.random(miss.shape) < LINKS) * miss**2) / count
    exact = operators.errors(MODEL, EFFECTS, draws=None)
    assert exact.prediction_error == pytest.approx(sse / LINKS.sum(), rel=0.003)
    assert exact.worker_mse == pytest.approx(np.mean(error[:, :7] ** 2), rel=0.005)
    assert exact.firm_mse == pytest.approx(np.mean(error[:, 7:] ** 2), rel=0.005)
    # The simulation is sharp enough to reject the printed SSE, which has the covariance once.
    assert abs(np.sum(LINKS * between)) > 0.01 * sse
    probed = operators.errors(MODEL, EFFECTS, draws=400)
    assert probed.prediction_error == pytest.approx(exact.prediction_error, rel=0.02)


def test_the_equivalent_errors_match_dense_traces():
    normal = np.block([[np.diag(LINKS.sum(1)), LINKS], [LINKS.T, np.diag(LINKS.sum(0))]])
    penalty = np.diag(np.repeat([0.4, 3.1], [7, 5]))
    mean = np.concatenate(EFFECTS.means(MODEL))
    prior = np.outer(mean, mean) + np.diag(np.repeat([2.0, 0.7], [7, 5]))
    g = inv(normal + penalty)
    square = g @ (1.5 * normal + penalty @ prior @ penalty) @ g
    errors = Expected(MODEL, PENALTIES).errors(EFFECTS)
    assert errors.worker_mse == pytest.approx(square.diagonal()[:7].mean())
    assert errors.firm_mse == pytest.approx(square.diagonal()[7:].mean())
    assert errors.prediction_error == pytest.approx(1.5 + np.trace(normal @ square) / LINKS.sum())


def test_a_million_nodes_need_no_square_matrix():
    model, _ = paper_design(2, 250_000, seed=0)
    effects = EffectModel(np.zeros(5), np.zeros(5), 2, 1, 3)
    errors = Expected(model, Penalties(1.5, 3)).errors(effects)
    assert errors.worker_mse == pytest.approx(np.mean(3 / (model.worker_degree + 1.5)), rel=1e-4)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    links=st.lists(st.tuples(st.integers(0, 8), st.integers(0, 5)), min_size=1, max_size=20),
    worker=st.floats(0.01, 50),
    firm=st.floats(0.01, 50),
)
def test_lemmas_2_1_to_2_3(links, worker, firm):
    rows, columns = (np.unique(x, return_inverse=True)[1] for x in np.transpose(links))
    network = Network.from_links(rows, columns, rows.max() + 1, columns.max() + 1)
    ols, ridge = Realised(network), Realised(network, Penalties(worker, firm))
    below_one = []
    sides = [("worker", network.worker_degree, worker), ("firm", network.firm_degree, firm)]
    for side, degree, penalty in sides:
        values = eigvalsh(dense(ols.laplacian(side)))
        assert values.min() > -1e-9
        assert values.max() < 1 + 1e-9
        assert np.sum(values < 1e-9) == network.components
        assert np.sum(eigvalsh(dense(ols.laplacian(side, False))) < 1e-9) == network.components
        below_one.append(values[values < 1 - 1e-9])
        floor = penalty / (degree.max() + penalty)
        assert eigvalsh(dense(ridge.laplacian(side))).min() >= floor - 1e-12
        assert norm(dense(ridge.normalised_adjacency()), 2) <= np.sqrt(1 - floor) + 1e-12
    assert_allclose(*below_one, atol=1e-9)


def test_lemma_2_2_does_not_reach_the_unnormalised_laplacians():
    square = Realised(Network.from_links(np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1]), 2, 2))
    assert_allclose(eigvalsh(dense(square.laplacian("firm"))), [0, 1], atol=1e-12)
    assert_allclose(eigvalsh(dense(square.laplacian("firm", False))), [0, 2], atol=1e-12)


@pytest.mark.parametrize(("affinity", "rank"), [([[3, 1], [1, 3]], 2), ([[2, 2], [2, 2]], 1)])
def test_lemma_4_1_with_the_rank_of_the_affinity(affinity, rank):
    model = BlockModel([0, 0, 0, 1, 1, 1], [0, 0, 1, 1], [0.9, 0.1, 0.5, 0.5], affinity)
    expected = Expected(model, PENALTIES)
    assert matrix_rank(dense(expected.normalised_adjacency())) == rank
    assert eigvalsh(dense(expected.laplacian("firm"))).min() >= 3.1 / (3.6 + 3.1)
    assert eigvalsh(dense(expected.laplacian("worker"))).min() >= 0.4 / (4 / 3 + 0.4)


def test_bad_requests_name_their_cause():
    with pytest.raises(InputError, match="no inverse"):
        Realised(NETWORK).inverse_laplacian("firm")
    with pytest.raises(InputError, match="no side 'firms'"):
        Realised(NETWORK).laplacian("firms")
    with pytest.raises(InputError, match="do not fit"):
        Realised(NETWORK, PENALTIES).bias(np.zeros(5), np.zeros(7))
