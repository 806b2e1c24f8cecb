"""`decompose(of="raw")`, against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense_algebra import dummies, panel_of
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from economy import ROLES, register
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators.leave_out import regression
from akmlib.estimators.leave_out.components import left_out
from akmlib.estimators.leave_out.smoothing import smoothed_noise
from akmlib.estimators.workspace import Workspace

OLD = ["var_worker", "var_firm", "cov"]
NEW = ["var_controls", "cov_worker_controls", "cov_firm_controls"]
NEW_SHARES = ["share_controls", "share_2cov_worker_controls", "share_2cov_firm_controls"]
SHARES = ["share_worker", "share_firm", "share_2cov", *NEW_SHARES, "share_residual"]


def raw(panel, method, **options):
    row = akm.decompose(panel, of="raw", methods=method, **options).iloc[0]
    return row.drop(["sample", "method", "backend", "draws"]).astype(float)


def forms_of(dense):
    """The matrices B of the three further terms."""
    controls = (np.eye(len(dense.y)) - dense.to_net) / dense.root[:, None]
    return [dense.covariance(side, controls) for side in (controls, dense.worker, dense.firm)]


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "weighted"])
def case(request):
    frame, panel = sample_of(3, weighted=request.param, controls=CONTROLS)
    return panel, control_columns(frame, panel)


@pytest.mark.parametrize("method", ["ols", "ols_debiased", "kss", "kss_observation", "kss_worker"])
def test_the_terms_are_those_of_dense_algebra(case, method):
    panel, Z = case
    dense = Rows(panel, Z, by_match=method == "kss")
    residual = dense.M @ dense.raw
    same_worker = dense.W @ dense.W.T
    misses = np.linalg.pinv(dense.M * same_worker, rtol=1e-9, hermitian=True) @ residual
    # No worker's mean moves γ̂, so y_g ẽ_gᵀ serves with γ̂ as the right-hand factor.
    own_mean = dense.root * (same_worker @ (dense.root * dense.y)) / (same_worker @ dense.weight)
    noise = {
        "ols": 0.0,
        "ols_debiased": residual @ residual / np.trace(dense.M) * np.eye(len(residual)),
        "kss_worker": np.outer(dense.y + own_mean, misses) * same_worker,
    }.get(method, dense.noise)

    row = raw(panel, method)
    assert_allclose(row[NEW], [dense.corrected(B, noise) for B in forms_of(dense)], rtol=1e-6)
    assert_allclose(row["var_outcome"], np.cov(panel.raw_outcome, aweights=panel.weights, ddof=0))
    assert_allclose(row[OLD], akm.decompose(panel, methods=method)[OLD].iloc[0], rtol=1e-12)
    terms = row[[*OLD, *NEW]].to_numpy() * [1, 1, 2, 1, 2, 2]
    assert_allclose(row[SHARES], [*terms, row["var_outcome"] - terms.sum()] / row["var_outcome"])


def test_the_standard_errors_are_those_of_dense_algebra(case):
    panel, Z = case
    dense = Rows(panel, Z)
    units, _ = left_out(Workspace.of(panel), "match", "raw")
    noise = smoothed_noise(units).times(np.eye(panel.observations))
    variances = [dense.variance(dense.C(B), noise) for B in forms_of(dense)]
    expected = np.max(variances, axis=1)
    row = raw(panel, "kss", standard_errors=True)
    assert_allclose(row[[f"se_{name}" for name in NEW]], np.sqrt(expected), rtol=0.02)
    assert all(row[f"{name}_low"] < row[name] < row[f"{name}_high"] for name in SHARES)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"controls": "I((age-40)**2) + x", "weights": "hours"},
        {"controls": "x + C(job)", "control_fit": "first-step", "weights": "hours"},
    ],
    ids=["means", "joint", "first step"],
)
def test_the_noise_of_first_steps_is_in_the_standard_error(options):
    """With little noise var Zγ is linear in it, and Zγ is some matrix times y."""
    frame = register(workers=100, years=4)
    frame["y"] += 0.3 * (frame.year - 2012) - 0.001 * (frame.age - 40) ** 2 + 0.2 * frame.x
    panel = akm.Panel.from_frame(frame, **ROLES, time="year", **options)
    rows = frame.iloc[panel.position]
    root = np.ones(len(rows)) if panel.weights is None else np.sqrt(panel.weights)
    Z = {
        None: np.empty((len(rows), 0)),
        "I((age-40)**2) + x": np.column_stack([(rows.age - 40) ** 2, rows.x]),
        "x + C(job)": np.column_stack([rows.x, dummies(rows.job)[:, 1:]]),
    }[options.get("controls")]
    effects = np.hstack([dummies(rows.worker), dummies(rows.firm)])
    beside = np.ones((len(rows), 1)) if "control_fit" in options else effects

    def part(columns, *others):
        gain = np.linalg.pinv(root[:, None] * np.hstack([columns, *others]), rtol=1e-10)
        return root[:, None] * columns @ gain[: columns.shape[1]]

    identity, years = np.eye(len(rows)), dummies(rows.year)
    means = part(years) @ (identity - part(Z, beside, years))
    taken = means + part(Z, beside) @ (identity - means)
    taken -= part(np.ones((len(rows), 1))) @ taken
    controls = taken @ (root * rows.y.to_numpy())
    slope = 2 * taken.T @ controls / len(rows)
    units, _ = left_out(Workspace.of(panel), "match", "raw")

    assert_allclose(raw(panel, "ols")["var_controls"], controls @ controls / len(rows))
    row = raw(panel, "kss", standard_errors=True)
    expected = np.sqrt(slope @ smoothed_noise(units).times(slope))
    assert_allclose(row["se_var_controls"], expected, rtol=0.03)


def test_random_directions_stand_in_for_many_controls(case, monkeypatch):
    panel, _ = case
    exact = raw(panel, "ols_debiased")
    monkeypatch.setattr(regression, "AFFORDABLE", 0)
    monkeypatch.setattr(regression.effort, "CONTROLS", regression.effort.Budget(0, 5, 5))
    rows = pd.DataFrame([raw(panel, "ols_debiased", draws=16, seed=seed) for seed in range(20)])
    errors = rows[[f"mc_se_{name}" for name in NEW]].mean().to_numpy()
    assert (np.abs(rows[NEW].mean() - exact[NEW]) < 3.5 * rows[NEW].sem()).all()
    assert_allclose(errors / rows[NEW].std(), 1, atol=0.5)


def test_a_bias_too_small_for_the_effects_is_still_taken_from_the_controls(monkeypatch):
    panel = akm.Panel.from_frame(register(), **ROLES, controls="C(job) + x")
    corrected = raw(panel, "kss")["var_controls"]
    monkeypatch.setattr(regression, "ALWAYS_AFFORDABLE", 0)
    assert regression.Regression(Workspace.of(panel)).directions is None
    assert raw(panel, "kss")["var_controls"] == corrected < raw(panel, "ols")["var_controls"]


def test_every_default_row_is_there_and_the_ridges_use_their_effects():
    frame = register()
    frame["y"] += 0.05 * frame.year + 0.1 * frame.x
    panel = akm.Panel.from_frame(frame, **ROLES, time="year", controls="x", weights="hours")
    table = akm.decompose(panel, of="raw", standard_errors=True)
    net = akm.decompose(panel, standard_errors=True)
    pd.testing.assert_frame_equal(
        table[["sample", "method", *OLD]], net[["sample", "method", *OLD]]
    )
    assert_allclose(table[SHARES].sum(axis=1), 1)
    assert_allclose(table["var_outcome"], panel.variance_parts["raw outcome variance"])
    assert "raw variance" in table.attrs["remarks"][0]
    assert "net of" not in akm.to_latex(table)

    fit = akm.correlated_ridge(panel)
    rows = panel.to_frame()
    parts = [panel.raw_outcome - fit.panel.outcome, fit.worker_effects[rows.worker]]
    moments = np.cov([*parts, fit.firm_effects[rows.firm]], aweights=panel.weights, ddof=0)
    last, of_net = table.iloc[-1], net.iloc[-1]
    assert_allclose(last[NEW].astype(float), moments[0])
    for name in ("share_firm_high", "share_worker_with_matches"):
        assert_allclose(last[name] * last.var_outcome, of_net[name] * of_net.var_outcome)


def test_with_nothing_taken_out_the_raw_variance_is_the_net():
    panel = panel_of(register())
    options = {"methods": "ols,ols_debiased,kss,kss_worker", "standard_errors": True}
    table, net = (akm.decompose(panel, of=of, **options) for of in ("raw", "net"))
    simulated = net.filter(regex="^se_|_low$|_high$").columns  # one by rows, and one by matches
    pd.testing.assert_frame_equal(table[simulated], net[simulated], rtol=0.01)
    exact = net.columns.drop(simulated)
    pd.testing.assert_frame_equal(table[exact], net[exact], rtol=1e-12)
    further = table.filter(like="controls").filter(regex="^(?!mc_se)")
    assert (further[:2].fillna(0) == 0).all(axis=None) and (further[2:] == 0).all(axis=None)


def test_imputed_pay_widens_the_further_errors():
    frame = register()
    frame["y"] += 0.1 * frame.x
    cap = round(frame.y.quantile(0.8), 2)
    frame["y"] = frame.y.clip(upper=cap)
    panel = akm.Panel.from_frame(frame, **ROLES, controls="x", top_coded=f"y >= {cap}")
    both = panel, replace(panel, capped=None)
    imputed, as_true = (raw(each, "kss", standard_errors=True) for each in both)
    assert (imputed[NEW] == as_true[NEW]).all()
    assert all(imputed[f"se_{name}"] > as_true[f"se_{name}"] for name in NEW + NEW_SHARES)


def test_the_output_check_sees_one_worker_in_the_controls_part():
    frame = register(workers=400, firms=30)
    frame["bonus"] = (frame.worker == 1) & (frame.year == 2012)
    options = {"methods": "ols", "minimum_count": 10}
    ordinary = akm.Panel.from_frame(frame, **ROLES, controls="x + C(job)")
    assert len(akm.decompose(ordinary, of="raw", **options)) == 1
    panel = akm.Panel.from_frame(frame, **ROLES, controls="bonus")
    assert len(akm.decompose(panel, **options)) == 1
    with pytest.raises(akm.InputError, match="one worker has too large a part"):
        akm.decompose(panel, of="raw", **options)


@pytest.mark.parametrize("of", ["gross", "", None, 1])
def test_any_other_variance_is_refused(of):
    with pytest.raises(akm.InputError, match=r"\bof\b"):
        akm.decompose(panel_of(register()), of=of)
