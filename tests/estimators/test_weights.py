"""Analytic weights, against dense weighted algebra."""

import numpy as np
import pytest
from dense_algebra import dummies, panel_of, random_frame, triple

import akmlib as akm
from akmlib.estimators.least_squares import ols_in
from akmlib.estimators.leave_out.components import kss_in, ols_debiased_in
from akmlib.estimators.tuning import Validation
from akmlib.estimators.workspace import Workspace


def weighted_panel(seed, scale=1.0, **options):
    frame = random_frame(seed, workers=60)
    frame["w"] = scale * np.random.default_rng(seed).lognormal(0, 0.8, len(frame))
    return panel_of(frame, weights="w", **options).leave_out_set()


class Weighted:
    """Rows times the root of their weight, after which the algebra is the unweighted one."""

    def __init__(self, panel):
        rows = panel.to_frame()
        self.w = rows.weight.to_numpy() / rows.weight.mean()
        self.W, self.F, root = dummies(rows.worker), dummies(rows.firm), np.sqrt(self.w)[:, None]
        self.X = root * np.hstack([self.W, self.F])
        self.y = root[:, 0] * (rows.outcome - np.average(rows.outcome, weights=self.w)).to_numpy()
        sides = np.hstack([self.W, 0 * self.F]), np.hstack([0 * self.W, self.F])
        a, b = (root * (side - np.average(side, 0, self.w)) for side in sides)
        self.forms = np.array([a.T @ a, b.T @ b, (a.T @ b + b.T @ a) / 2]) / len(rows)

    def ridge(self, worker, firm):
        penalty = np.repeat([worker, firm], [self.W.shape[1], self.F.shape[1]])
        return np.linalg.pinv(self.X.T @ self.X + np.diag(penalty), rtol=1e-12) @ self.X.T @ self.y

    def corrected(self, method):
        X, y, w = self.X, self.y, self.w
        gain = np.linalg.pinv(X, rtol=1e-10)
        noise = np.full(len(y), np.sum((y - X @ gain @ y) ** 2) / (len(y) - X.shape[1] + 1))
        same_match = (self.W @ self.W.T) * (self.F @ self.F.T) > 0
        for i in range(len(y) if method != "ols_debiased" else 0):
            out = same_match[i] if method == "kss" else np.arange(len(y)) == i
            if out.sum() == self.W[:, self.W[i].argmax()].sum():
                out = np.arange(len(y)) == i  # a stayer's rows are left out one at a time
            unit = np.sqrt(w[out] / w[out].sum())
            miss = y[out] - X[out] @ np.linalg.lstsq(X[~out], y[~out], rcond=1e-10)[0]
            noise[i] = (unit @ y[out]) * (unit @ miss)
        bias = np.einsum("ai,kab,bi,i->k", gain, self.forms, gain, noise, optimize=True)
        return self.forms @ (gain @ y) @ (gain @ y) - bias


@pytest.mark.parametrize("seed", range(3))
def test_ols_and_ridge(seed):
    dense = Weighted(panel := weighted_panel(seed))
    for fit, penalties in (akm.ols(panel), (0, 0)), (akm.ridge(panel, akm.Penalties(1, 3)), (1, 3)):
        beta = dense.ridge(*penalties)
        assert triple(fit) == pytest.approx(dense.forms @ beta @ beta, rel=1e-8)
        assert fit.decomposition.var_outcome == pytest.approx(np.mean(dense.y**2))


@pytest.mark.parametrize("method", ["ols_debiased", "kss", "kss_observation"])
def test_corrections_on_both_back_ends(method):
    panel, names = weighted_panel(4), ["var_worker", "var_firm", "cov"]
    expected = Weighted(panel).corrected(method)
    exact, noisy = (akm.decompose(panel, methods=method, draws=d).iloc[0] for d in (None, 800))
    assert exact[names].to_numpy(float) == pytest.approx(expected, rel=1e-8)
    errors = noisy[[f"mc_se_{name}" for name in names]].to_numpy(float)
    assert (np.abs(noisy[names].to_numpy(float) - expected) < 5 * errors + 1e-5).all()


def test_kss_is_unbiased_under_weights_that_say_nothing_of_the_noise():
    """An estimate is quadratic in y, so its bias sums those of a unit of noise in each row."""
    panel = weighted_panel(7)
    workspace = Workspace.of(panel)
    units = [workspace.with_outcome(row) for row in np.eye(panel.observations)]
    bias = sum(triple(kss_in(unit)) for unit in units)
    plug_in = sum(triple(ols_in(unit)) for unit in units)
    debiased = sum(triple(ols_debiased_in(unit)) for unit in units)
    # Centring y on its sample mean leaves a bias of order 1 / N.
    assert np.abs(bias).max() < 0.01 * plug_in[0]
    assert debiased[0] > 0.1 * plug_in[0]


def test_a_weight_that_swamps_its_match_gives_no_number():
    panel = weighted_panel(7)
    weights = np.ones(panel.observations)
    weights[np.repeat(panel.network.is_mover, panel.network.worker_rows).argmin()] = 1e18
    with np.errstate(all="ignore"), pytest.raises(akm.ConvergenceError, match="weight"):
        akm.kss(panel.with_weights(weights))


def test_debiased_ols_says_what_it_assumes_of_weights():
    panel = weighted_panel(7)
    assert "weights_as_precision" in [notice.code for notice in akm.ols_debiased(panel).notices]
    (notice,) = akm.decompose(panel, methods="ols_debiased").attrs["notices"]
    assert notice.startswith("For OLS debiased on the largest component")
    assert not akm.ols_debiased(panel.with_weights(np.ones(panel.observations))).notices


def test_the_hold_out_error_is_weighted():
    dense = Weighted(panel := weighted_panel(5, time="year"))
    rows, penalty = panel.to_frame(), np.repeat([1, 3], [panel.workers, panel.firms])
    held, root = (rows.time == rows.time.max()).to_numpy(), np.sqrt(dense.w)
    y = root * (rows.outcome - np.average(rows.outcome[~held], weights=dense.w[~held])).to_numpy()
    X = dense.X[~held]
    beta = np.linalg.solve(X.T @ X + np.diag(penalty), X.T @ y[~held])
    expected = np.sum((y - dense.X @ beta)[held] ** 2) / dense.w[held].sum()
    assert Validation.held_out(panel).error(akm.Penalties(1, 3)) == pytest.approx(expected)


def test_only_the_ratios_of_weights_matter():
    first, second = (akm.decompose(weighted_panel(6, scale)) for scale in (1, 1e9))
    assert first.share_firm.to_numpy() == pytest.approx(second.share_firm, rel=1e-4, abs=1e-6)


def test_too_few_weights_are_refused():
    panel = panel_of(random_frame(0))
    with pytest.raises(IndexError, match="one value for each"):
        panel.with_weights(np.ones(panel.observations - 5))
