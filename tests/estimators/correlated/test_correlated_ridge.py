"""The basic model's REML and posterior, against the N × N Gaussian model and simulation."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import dummies, panel_of, random_frame, triple
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import akmlib as akm
from akmlib.estimators.correlated import reml
from akmlib.inference.diagnostics import compare_with_kss


class Gaussian:
    """The basic model on rows, of which one with weight w has noise of variance σ²/w."""

    def __init__(self, panel):
        rows = panel.to_frame()
        self.W, self.F, self.y = dummies(rows.worker), dummies(rows.firm), rows.outcome.to_numpy()
        self.w = rows.weight.to_numpy() if "weight" in rows else np.ones(len(rows))
        self.X, self.same_match = (
            np.hstack([self.W, self.F]),
            (self.W @ self.W.T) * (self.F @ self.F.T),
        )
        share = self.w / self.w.sum()
        mu, phi = np.hstack([self.W, 0 * self.F]), np.hstack([0 * self.W, self.F])
        mu, phi = (np.sqrt(share)[:, None] * (part - share @ part) for part in (mu, phi))
        self.forms = np.array([mu.T @ mu, phi.T @ phi, (mu.T @ phi + phi.T @ mu) / 2])

    def covariances(self, v):
        """Of (μ, φ), and of the outcomes."""
        time = self.W.T * self.w @ self.F
        time /= time.sum(axis=1, keepdims=True)
        worker = v["worker"] * np.eye(len(time)) + v.get("workforce", 0) * time @ time.T
        cross = v.get("sorting", 0) * time
        prior = np.block([[worker, cross], [cross.T, v["firm"] * np.eye(self.F.shape[1])]])
        noise = v.get("match", 0) * self.same_match + np.diag(v["noise"] / self.w)
        return prior, self.X @ prior @ self.X.T + noise

    def projection(self, v):
        inverse = np.linalg.inv(self.covariances(v)[1])
        return inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()

    def deviance(self, v):
        covariance = self.covariances(v)[1]
        level = np.log(np.linalg.inv(covariance).sum())
        return np.linalg.slogdet(covariance)[1] + level + self.y @ self.projection(v) @ self.y

    def least_deviance(self, sorting, match_effects):
        def deviance(root):
            u, s, c, r, match, noise = root * [1, 1, sorting, sorting, match_effects, 1]
            values = u**2, c**2 + r**2, c * s, s**2, match**2, noise**2 + 1e-9
            names = "worker", "workforce", "sorting", "firm", "match", "noise"
            return self.deviance(dict(zip(names, values, strict=True)))

        return minimize(deviance, np.full(6, 0.6)).fun

    def posterior(self, v):
        prior = self.covariances(v)[0]
        gain = prior @ self.X.T @ self.projection(v)
        return gain @ self.y, prior - gain @ self.X @ prior


def small_panel(seed, weighted, **options):
    frame = random_frame(seed, **options)
    frame["hours"] = np.random.default_rng(seed).uniform(5, 50, len(frame))
    return panel_of(frame, weights="hours" if weighted else None)


def from_model(frame, seed, match=0.4, workforce=0.5):
    """The frame's network with synthetic outcomes from the basic model, and the true split."""
    rng = np.random.default_rng(seed)
    firm = rng.normal(size=frame.firm.max() + 1)
    quality = pd.Series(workforce * (firm + rng.normal(size=len(firm)))[frame.firm])
    worker = rng.normal(size=frame.worker.max() + 1)[frame.worker]
    worker += quality.groupby(frame.worker).transform("mean").to_numpy()
    pair = frame.groupby(["worker", "firm"]).ngroup()
    y = worker + firm[frame.firm] + match * rng.normal(size=len(frame))[pair]
    truth = np.cov(worker, firm[frame.firm], ddof=0)
    return frame.assign(y=y + rng.normal(size=len(frame))), truth[[0, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize(
    ("seed", "sorting", "match_effects", "weighted"),
    [
        (0, True, True, False),
        (1, True, True, True),
        (2, False, True, False),
        (3, True, False, True),
    ],
)
def test_variances_maximise_the_dense_restricted_likelihood(seed, sorting, match_effects, weighted):
    panel = small_panel(seed, weighted, firms=14)
    fit = akm.correlated_ridge(panel, sorting=sorting, match_effects=match_effects)
    dense = Gaussian(panel)
    least = dense.least_deviance(sorting, match_effects)
    assert dense.deviance(fit.variances) == pytest.approx(least, abs=1e-4)


def test_ridge_is_tuned_by_the_weighted_likelihood():
    panel = small_panel(4, weighted=True, firms=14)
    fit, dense = akm.ridge(panel, tuning="reml"), Gaussian(panel)
    assert dense.deviance(fit.variances) == pytest.approx(dense.least_deviance(0, 0), abs=1e-4)
    assert fit.penalties.firm == pytest.approx(fit.variances["noise"] / fit.variances["firm"])


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.booleans(), st.booleans())
def test_posterior_matches_the_dense_one(seed, sorting, weighted):
    panel = small_panel(seed, weighted, firms=20, moving=0.25)
    fit, dense = akm.correlated_ridge(panel, sorting=sorting), Gaussian(panel)
    mean, covariance = dense.posterior(fit.variances)
    assert np.append(fit.worker_effects, fit.firm_effects) == pytest.approx(mean, abs=1e-8)
    sds = np.append(fit.worker_sd, fit.firm_sd)
    assert sds**2 == pytest.approx(np.diag(covariance), abs=1e-8)
    expected = dense.forms @ mean @ mean + np.einsum("kab,ab->k", dense.forms, covariance)
    assert triple(fit) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [(akm.correlated_ridge, {"enriched": False}), (akm.ridge, {"tuning": "reml"})],
)
def test_simulated_traces_agree_with_exact_ones_within_their_error(method, options):
    panel = panel_of(random_frame(0, workers=600, firms=100))
    exact = method(panel, exact=True, **options)
    runs = [method(panel, draws=16, seed=seed, **options) for seed in range(16)]
    errors = np.array([triple(run) - triple(exact) for run in runs])
    assert (np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0) / 4).all()
    reported = np.mean([run.decomposition.mc_se_var_firm for run in runs])
    assert reported == pytest.approx(errors[:, 1].std(), rel=0.45)


@pytest.mark.slow
def test_intervals_have_the_width_of_the_errors():
    network, scores = random_frame(0, workers=300, firms=40, moving=0.2), []
    for seed in range(30):
        frame, truth = from_model(network, seed)
        intervals = akm.correlated_ridge(panel_of(frame), enriched=False).intervals.iloc[:3]
        scores.append((intervals.estimate - truth) / intervals.sd)
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=0.3)


def test_a_variance_at_zero_is_a_result():
    frame = random_frame(0, workers=200, firms=20)
    noise = pd.Series(np.random.default_rng(0).normal(size=len(frame)))
    panel = panel_of(
        frame.assign(y=noise - noise.groupby([frame.worker, frame.firm]).transform("mean"))
    )
    fit = akm.correlated_ridge(panel, enriched=False)
    assert [fit.variances[name] for name in ("worker", "firm", "sorting", "match")] == [0, 0, 0, 0]
    assert fit.decomposition.share_residual == 1
    assert akm.ridge(panel, tuning="reml").decomposition.share_residual == pytest.approx(1)


@pytest.mark.parametrize("workers", [100, 400])
def test_without_repeated_matches_there_is_no_match_effect(workers):
    frame = random_frame(0, workers, moving=0.9).drop_duplicates(["worker", "firm"])
    fit = akm.correlated_ridge(panel_of(frame))
    assert "match" not in fit.variances
    assert fit.share_worker_with_matches == pytest.approx(fit.decomposition.share_worker)


def test_failing_to_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(reml, "MOST_STEPS", 1)
    with pytest.raises(akm.ConvergenceError, match="REML did not converge"):
        akm.correlated_ridge(panel_of(random_frame(0)))


def test_the_comparison_with_kss_is_quiet_under_the_model_and_warns_when_it_fails():
    frame = from_model(random_frame(0, workers=1000, firms=25), 0)[0]
    frame["hours"] = np.random.default_rng(0).uniform(20, 50, len(frame))
    panel = panel_of(frame, weights="hours").leave_out_set()
    table = compare_with_kss(panel)
    assert not table.differs.any()
    assert table.kss.to_numpy() == pytest.approx(triple(akm.kss(panel)))
    assert table.correlated_ridge.to_numpy() == pytest.approx(triple(akm.correlated_ridge(panel)))
    # Premiums paid in long jobs alone. KSS counts each row alike, and the model each match.
    rows = frame.groupby(["worker", "firm"]).y.transform("size")
    uneven = frame.assign(y=frame.y + 6 * (rows > 1) * np.sin(frame.firm))
    assert compare_with_kss(panel_of(uneven).leave_out_set()).differs.any()


def test_the_order_that_large_panels_get_leaves_the_comparison_as_it_was(monkeypatch):
    panel = panel_of(from_model(random_frame(0, workers=400, firms=25), 0)[0]).leave_out_set()
    plain = compare_with_kss(panel)
    for module in ("linalg.system", "estimators.correlated.data"):
        monkeypatch.setattr(f"akmlib.{module}.FIRMS_IN_CACHE", 0)
    ordered = compare_with_kss(panel)
    assert ordered.difference.to_numpy() == pytest.approx(plain.difference, abs=1e-4)
    assert ordered.standard_error.to_numpy() == pytest.approx(plain.standard_error, rel=0.4)


def test_reml_from_simulated_traces_gives_a_row_of_the_results_table():
    panel = akm.datasets.baseball_panel()
    exact, drawn = (
        akm.decompose(panel, methods="ridge", tuning="reml", **accuracy).iloc[0]
        for accuracy in ({"exact": True}, {"draws": 16})
    )
    assert (drawn["method"], drawn["sample"], drawn["backend"]) == ("ridge", "all", "randomised")
    assert drawn["var_worker"] == pytest.approx(exact["var_worker"], abs=4 * drawn.mc_se_var_worker)


def test_it_agrees_with_kss_where_the_able_have_longer_careers():
    """Baseball is such a case, and fails if the model leaves out the length of a career."""
    gaps = akm.diagnostics.compare_with_kss(akm.datasets.baseball_panel().leave_out_set())
    assert not gaps["differs"].any()


@pytest.mark.parametrize("unit", [1e-25, 1e21])
def test_posterior_spreads_scale_with_an_extreme_unit(unit):
    panel = panel_of(from_model(random_frame(0, workers=400, firms=25), 0)[0])
    plain = akm.correlated_ridge(panel, draws=16)
    scaled = akm.correlated_ridge(panel.with_outcome(unit * panel.outcome), draws=16)
    assert scaled.worker_sd.to_numpy() / unit == pytest.approx(plain.worker_sd, rel=0.01)
    assert scaled.intervals.sd["share_worker"] == pytest.approx(
        plain.intervals.sd["share_worker"], rel=0.01
    )
