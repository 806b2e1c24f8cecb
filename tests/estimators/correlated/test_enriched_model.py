"""The enriched model's terms, against dense algebra and against synthetic truths."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense_algebra import dummies, panel_of, random_frame, triple
from scipy import sparse

import akmlib as akm
from akmlib import compute_on
from akmlib.datasets import baseball_panel
from akmlib.estimators.correlated import selection
from akmlib.estimators.correlated.data import Noise, Serial, serial_correlation
from akmlib.estimators.correlated.fit import _fit_of
from akmlib.estimators.correlated.intervals import slopes_through_covariance
from akmlib.estimators.correlated.model import RandomEffects
from akmlib.estimators.correlated.posterior import Posterior
from akmlib.estimators.correlated.reml import split_prior
from akmlib.estimators.shrinkage import Shrunk
from akmlib.linalg import Accuracy
from akmlib.linalg.communities import communities
from akmlib.simulation import stressed_sample, true_shares, world

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def panel():
    """Weighted, and just large enough for two classes of size, unlinked firms and markets."""
    frame = random_frame(1, workers=620, firms=170, moving=0.3)
    rng = np.random.default_rng(0)
    home = frame.groupby("worker").firm.transform("first") // 10
    frame["firm"] = 10 * home + frame.firm % 10
    # A small firm of its own for some of the stayers.
    is_apart = (frame.groupby("worker").firm.transform("nunique") == 1) & (frame.worker % 2 == 0)
    frame["firm"] = frame.firm.mask(is_apart, 170 + frame.worker // 2 % 70)
    frame["y"] += rng.normal(size=240)[frame.firm] + rng.normal(size=17)[home]
    return panel_of(frame.assign(w=rng.uniform(1, 3, len(frame))), time="year", weights="w")


@pytest.fixture(scope="module")
def selected(panel):
    return selection.select(panel, Accuracy(exact=True))


class Matches:
    """The model's covariances on matches, written out from its statement."""

    def __init__(self, panel, selected):
        network, self.design, self.noise = panel.network, selected.design, selected.noise
        self.W, self.F, self.y = (
            dummies(network.worker),
            dummies(network.firm),
            panel.by_match().mean,
        )
        time = self.W.T * network.match_weight @ self.F
        self.time, self.size_class = time / time.sum(axis=1, keepdims=True), selected.size_class
        self.fitted = selected.reml.model.variances
        self.single = network.count == 1
        route = [tuple(np.flatnonzero(row)) for row in time]
        self.alone = self.W @ [1 / route.count(each) for each in route]
        self.moves, self.share = self.W.sum(axis=0) > 1, network.match_weight / network.total
        self.rows, self.movers = network.count @ self.F, (self.W @ self.moves) @ self.F

    def covariances(self, theta, hidden=0):
        """Of (μ, φ) on matches, with `hidden` taken from var u, and of the outcomes."""
        layers, k = self.design.layers, self.size_class
        large, small, unlinked, *of_markets = theta[: 3 * layers.count].reshape(-1, 3)
        rest = theta[3 * layers.count :]
        middle = 2 * np.median(self.rows)
        linked = np.outer(self.rows, large) + middle * small
        linked /= (middle + self.rows)[:, None]
        own = (self.movers[:, None] * linked + unlinked) / (1 + self.movers[:, None])
        pairs = np.array([np.diag(entry) for entry in own.T])
        loadings = layers.loadings.toarray()
        for level, sigma in enumerate(of_markets):
            markets = loadings[:, layers.blend.toarray()[:, 3 + level] == 1]
            assert np.square(markets).sum(axis=1) == pytest.approx(1)
            pairs += np.multiply.outer(sigma, markets @ markets.T)
        trends = loadings[:, -1:]
        phi, both, a = pairs + np.multiply.outer(layers.trend_covariance, trends @ trends.T)
        x = self.design.covariates[:, :-1]
        u = np.where(self.moves, rest[0], rest[1:3][k[self.time.argmax(axis=1)]])
        mu = np.diag(u - hidden) + self.time @ a @ self.time.T + x @ x.T
        cross = self.W @ self.time @ both @ self.F.T
        prior = np.block([[self.W @ mu @ self.W.T, cross], [cross.T, self.F @ phi @ self.F.T]])
        of_movers = self.alone * (self.F @ rest[3:5][k]) + (1 - self.alone) * rest[5]
        of_movers += rest[6] * self.single + rest[7] / self.noise.variance * self.noise.of_mean
        e = np.where(self.W @ self.moves, of_movers, self.noise.of_mean + self.W @ (hidden + 0 * u))
        return prior, prior.reshape(2, len(e), 2, -1).sum(axis=(0, 2)) + np.diag(e)

    def deviance(self, theta):
        covariance = self.covariances(theta)[1]
        ones, y = np.linalg.solve(covariance, np.column_stack([np.ones(len(self.y)), self.y])).T
        fit = self.y @ y - y.sum() ** 2 / ones.sum() + np.log(ones.sum())
        squares, freedom = self.design.within
        priors = squares / theta[-1] + freedom * np.log(theta[-1])
        priors += theta @ split_prior(self.design, self.fitted) @ theta
        return np.linalg.slogdet(covariance)[1] + fit + priors

    def components(self, theta, hidden):
        prior, covariance = self.covariances(theta, hidden)
        inverse, n = np.linalg.inv(covariance), len(self.y)
        inverse -= np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
        with_y = prior[:, :n] + prior[:, n:]
        mean = with_y @ inverse @ self.y
        second = (np.outer(mean, mean) + prior - with_y @ inverse @ with_y.T).reshape(2, n, 2, n)
        form = np.diag(self.share) - np.outer(self.share, self.share)
        return np.array([np.sum(form * second[i, :, j]) for i, j in ((0, 0), (1, 1), (0, 1))])


def test_the_variances_are_a_maximum_of_the_dense_likelihood(panel, selected):
    dense, theta = Matches(panel, selected), selected.reml.model.variances
    assert selected.design.layers.names == ["large", "small", "unlinked", "markets", "regions"]
    rng, least = np.random.default_rng(0), dense.deviance(theta)
    for _ in range(4):
        # Rescaling a Σ's two sides keeps it possible.
        s, a = np.exp(0.01 * rng.normal(size=(2, 5)))
        factor = np.append(
            np.column_stack([s * s, s * a, a * a]), np.exp(0.01 * rng.normal(size=8))
        )
        assert min(dense.deviance(theta * factor), dense.deviance(theta / factor)) > least


def fit_of(panel, selected, seed):
    return _fit_of(Shrunk(panel), selected, seed, match_effects=True)


def test_the_posterior_matches_the_dense_one(panel, selected):
    dense, theta = Matches(panel, selected), selected.reml.model.variances
    fit = fit_of(panel, selected, 0)
    assert selected.stayers.match_variance.any()
    assert triple(fit) == pytest.approx(
        dense.components(theta, selected.stayers.match_variance), abs=1e-8
    )
    with_matches = dense.components(theta, 0)[0] / panel.by_match().variance
    assert fit.share_worker_with_matches == pytest.approx(with_matches, abs=1e-8)


def test_slopes_in_the_variances_match_finite_differences(panel, selected):
    model, dense = selected.reml.model, Matches(panel, selected)
    posterior = Posterior(model, dense.y[:, None], selected.stayers.match_variance)
    slopes = slopes_through_covariance(posterior, 200, 0)
    centre = dense.components(model.variances, 0)
    for k in (0, 4, 6, 11, 12):
        moved = dense.components(model.variances + 1e-5 * np.eye(23)[k], 0)
        assert slopes[:, k] == pytest.approx((moved - centre) / 1e-5, abs=0.01)


def test_iterative_solves_and_draws_agree_with_dense_ones(panel, selected):
    exact = fit_of(panel, selected, 0)
    model = RandomEffects(selected.design, selected.reml.model.variances)
    model = pickle.loads(pickle.dumps(model))  # as it travels to a cluster
    drawn = fit_of(panel, replace(selected, reml=replace(selected.reml, model=model, draws=64)), 0)
    assert drawn.worker_effects.to_numpy() == pytest.approx(exact.worker_effects, abs=1e-7)
    assert np.abs(drawn.worker_sd / exact.worker_sd - 1).mean() < 0.03
    assert np.abs(drawn.firm_sd / exact.firm_sd - 1).mean() < 0.04
    assert triple(drawn) == pytest.approx(triple(exact), abs=0.02)


@pytest.mark.parametrize(("rho", "decay"), [(0, 0), (0.5, 0.5), (0.4, 0), (0.4, 0.75)])
def test_the_noise_of_a_mean_is_measured_under_weights_and_gaps(rho, decay):
    rng, lag = np.random.default_rng(0), np.abs(np.arange(6) - np.arange(6)[:, None])
    correlation = np.where(lag, rho * decay ** np.maximum(lag - 1, 0), 1)
    weight = rng.uniform(1, 2, (20_000, 1)) * rng.uniform(0.9, 1.1, (20_000, 6))
    noise = rng.multivariate_normal(np.zeros(6), correlation, 20_000) / np.sqrt(weight)
    worker, year = np.indices(noise.shape).reshape(2, -1)
    frame = pd.DataFrame({"worker": worker, "firm": worker % 7, "year": year, "y": noise.ravel()})
    frame = frame.assign(w=weight.ravel())[rng.random(len(frame)) < 0.9]
    panel = panel_of(frame, time="year", weights="w")
    assert serial_correlation(panel) == pytest.approx((rho, decay), abs=0.08)
    within = panel.by_match().within
    measured = Noise.of(panel.network, within, Serial.of(panel), np.zeros(7, int), 0).of_mean
    assert measured.mean() == pytest.approx(np.mean(panel.by_match().mean ** 2), rel=0.15)


def test_clustering_finds_planted_groups():
    rng, group = np.random.default_rng(0), np.arange(200) // 20
    links = np.triu(rng.random((200, 200)) < np.where(group == group[:, None], 0.5, 0.005), 1)
    found = communities(sparse.csr_array(1.0 * (links | links.T)), 2)[-1].toarray()
    assert (found @ found.T == (group == group[:, None])).all()


def test_noisier_movers_are_not_taken_for_match_effects():
    sample = stressed_sample("heteroscedastic", 400)
    errors = [
        akm.correlated_ridge(sample.panel, enriched=enriched, draws=16).decomposition.share_worker
        - true_shares(sample)["share_worker"]
        for enriched in (True, False)
    ]
    assert abs(errors[0]) < 0.04 < 0.08 < abs(errors[1])


def test_with_two_years_the_worker_interval_spans_all_that_match_effects_could_be():
    sample = world("two years", "uneven noise", 400)
    fit = akm.correlated_ridge(sample.panel, draws=16)
    worker, truth = fit.intervals.loc["share_worker"], true_shares(sample)
    assert worker.low < truth.share_worker < fit.share_worker_with_matches < worker.high
    assert worker.allowance > 3 * fit.intervals.allowance["share_firm"]
    assert "share_worker_with_matches counts" in fit.summary()
    assert "serial noise" in fit.notices[0]


def test_terms_that_the_data_cannot_support_are_left_out_and_named():
    fit = akm.correlated_ridge(baseball_panel())
    assert "firm size" in fit.notices[0]
    assert "markets" in fit.notices[0]
    assert "market_firm" not in fit.variances
    assert fit.variances["autocorrelation"] > 0
    assert "basic model" in akm.correlated_ridge(panel_of(random_frame(0))).notices[0]


def test_an_enriched_fit_that_does_not_converge_gives_way_to_the_basic_one(panel, monkeypatch):
    solve = selection.restricted_maximum_likelihood

    def failing(design, *rest):
        if design.layers.count > 1:
            raise akm.ConvergenceError
        return solve(design, *rest)

    monkeypatch.setattr(selection, "restricted_maximum_likelihood", failing)
    fit = akm.correlated_ridge(panel)
    assert "did not converge" in fit.notices[0]
    assert (triple(fit) == triple(akm.correlated_ridge(panel, enriched=False))).all()


def test_a_pilot_fit_leads_to_the_same_answer_on_any_number_of_cores(monkeypatch):
    panel = world("two years", "all four", 800).panel
    direct = akm.correlated_ridge(panel)
    monkeypatch.setattr(selection, "PILOT_MATCHES", panel.network.matches // 3)
    fits = []
    for jobs in (1, 2):
        with compute_on(jobs):
            fits.append(akm.correlated_ridge(panel))
    pd.testing.assert_frame_equal(fits[0].intervals, fits[1].intervals, check_exact=True)
    assert [n.code for n in fits[0].notices] == [n.code for n in direct.notices]
    one, other = fits[0].decomposition, direct.decomposition
    for name in ("var_worker", "var_firm", "cov"):
        stated = np.hypot(getattr(one, f"mc_se_{name}"), getattr(other, f"mc_se_{name}"))
        gap = abs(getattr(one, name) - getattr(other, name))
        assert 0 < gap < min(2 * stated, direct.intervals.sd[name])


def test_renaming_workers_and_firms_changes_no_estimate(panel, selected):
    rows = panel.to_frame().rename(columns={"outcome": "y"})
    renamed = rows.assign(worker=-rows.worker, firm="F" + (rows.firm * 37 % 241).astype(str))
    fit = akm.correlated_ridge(panel_of(renamed, time="time", weights="weight"), exact=True)
    assert "market_firm" in fit.variances
    assert triple(fit) == pytest.approx(triple(fit_of(panel, selected, 0)), rel=1e-5)


def test_the_order_that_large_panels_get_changes_no_estimate(panel, selected, monkeypatch):
    for module in ("linalg.system", "estimators.correlated.data"):
        monkeypatch.setattr(f"akmlib.{module}.FIRMS_IN_CACHE", 0)
    fit, expected = akm.correlated_ridge(panel, exact=True), fit_of(panel, selected, 0)
    assert fit.panel is panel and triple(fit) == pytest.approx(triple(expected), rel=1e-5)
    for name in ("worker_effects", "firm_effects", "worker_sd", "firm_sd"):
        pd.testing.assert_series_equal(getattr(fit, name), getattr(expected, name), atol=1e-4)
    for name in ("worker_prior", "firm_prior"):
        pd.testing.assert_frame_equal(getattr(fit, name), getattr(expected, name), atol=1e-4)
