"""The corrections with controls: against dense algebra on the full design, and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from dense_algebra import dummies, panel_of, triple
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators.leave_out import bottlenecks, regression, units
from akmlib.estimators.workspace import Workspace
from akmlib.linalg import control_regression
from akmlib.simulation import Population, market_frame, with_careers

quick = settings(max_examples=10, derandomize=True, deadline=None)


def codes(result):
    return [notice.code for notice in result.notices]


def errors(result):
    return result.intervals["se"][:3].to_numpy()


@pytest.fixture(scope="module")
def occupations():
    frame = with_careers(market_frame(1200, 40), occupations=70, switching=0.2)
    return Population.of(frame, controls="C(occupation)")


@pytest.mark.slow
@quick
@given(st.integers(0, 999), st.booleans(), st.sampled_from(["match", "observation"]))
def test_kss_equals_refitting_the_whole_regression_without_each_unit(seed, weighted, leave_out):
    frame, panel = sample_of(seed, weighted, CONTROLS, workers=45, firms=5)
    dense = Rows(panel, control_columns(frame, panel), leave_out == "match")
    result = akm.kss(panel, leave_out=leave_out)
    expected = [dense.corrected(B, dense.refitted_noise()) for B in dense.forms()]
    assert_allclose(triple(result), expected, atol=1e-9)
    is_corrected = "outcome_variance_corrected" in codes(result)
    assert_allclose(result.var_outcome, dense.net_variance(), rtol=1e-9 if is_corrected else 1e-3)


@quick
@given(st.integers(0, 999), st.booleans())
def test_debiased_ols_on_the_full_design(seed, weighted):
    frame, panel = sample_of(seed, weighted, CONTROLS)
    dense = Rows(panel, control_columns(frame, panel))
    noise = np.eye(len(dense.y)) * (dense.y @ dense.M @ dense.y) / np.trace(dense.M)
    expected = [dense.corrected(B, noise) for B in dense.forms()]
    assert_allclose(triple(akm.ols_debiased(panel)), expected, atol=1e-9)


def test_the_true_coefficients_and_the_coding_of_the_controls_change_nothing():
    frame, panel = sample_of(1, controls=CONTROLS)
    changed = frame.assign(y=frame.y + 50 * frame.x - 9 * frame.trade, x=1e4 + 3 * frame.x)
    formula = "C(grade, contr.sum) + C(trade) + x + I(2 * x)"
    other = panel_of(changed, controls=formula).leave_out_set()
    before, after = (akm.kss(p, standard_errors=True).intervals for p in (panel, other))
    assert_allclose(after.iloc[:, :4], before.iloc[:, :4], rtol=1e-3)
    assert_allclose(after["estimate"], before["estimate"], rtol=1e-7)


def test_controls_that_the_effects_absorb_leave_the_estimate_without_controls():
    frame, panel = sample_of(1)
    absorbed = panel_of(frame.assign(a=frame.firm**2, b=frame.worker % 2), controls="a + b")
    assert_allclose(triple(akm.kss(absorbed.leave_out_set())), triple(akm.kss(panel)))


def test_a_control_of_one_row_borrows_its_noise_and_says_so():
    """A dummy for one row takes that row out of the fit, and out of nothing else."""
    frame, plain = sample_of(2)
    network = plain.network
    row = plain.position[np.repeat(network.count >= 4, network.count).argmax()]
    frame["alone"] = np.arange(len(frame)) == row
    panel = panel_of(frame, controls="alone").leave_out_set()
    result = akm.kss(panel, standard_errors=True)
    (notice,) = (notice for notice in result.notices if notice.code == "noise_borrowed")
    assert notice.counts == {"rows": 1} and np.isfinite(result.intervals["se"]).all()
    dense = Rows(panel, frame[["alone"]].to_numpy(float)[panel.position])
    assert_allclose(triple(result), list(map(dense.corrected, dense.forms())), atol=1e-9)


@pytest.mark.slow
def test_the_bias_is_gone_from_the_variances_and_from_the_shares(occupations):
    panels = [occupations.draw("heavy tails", seed) for seed in range(40)]
    truth = occupations.truth("heavy tails").to_numpy()
    true_variance = np.mean([panel.raw_outcome.var() for panel in panels])
    results = [akm.kss(panel) for panel in panels]
    found = np.array([[*triple(r), r.var_outcome, r.share_worker] for r in results])
    margin = 3 * found.std(axis=0) / np.sqrt(len(found))
    expected = [*truth, true_variance, truth[0] / true_variance]
    assert (np.abs(found.mean(axis=0) - expected) < margin).all()
    known = np.mean([akm.kss(p.with_outcome(p.outcome)).var_worker for p in panels])
    assert known - truth[0] > 3 * margin[0]


@pytest.mark.slow
def test_next_to_no_bias_is_left_under_uneven_and_shared_noise(monkeypatch):
    """An estimate is quadratic in y, so its bias sums those at each column of a root of Ω."""
    monkeypatch.setattr("akmlib.data.controls.MOST_ADDED", np.inf)  # y is one spike
    frame = with_careers(market_frame(40, 4), occupations=3, switching=0.3)
    panel = Population.of(frame, controls="C(occupation)").panel
    dense = Rows(panel)
    scale = np.random.default_rng(0).lognormal(0, 0.7, panel.observations)
    shocks = np.unique(dense.same_match[dense.moves], axis=0)
    panels = [panel.holding(outcome=1.0 * column) for column in (*np.diag(scale), *shocks)]
    known = sum(triple(akm.kss(p.with_outcome(p.outcome))) for p in panels)
    bias = sum(triple(akm.kss(p)) for p in panels)
    assert np.abs(bias).max() < 0.02 * known[0]


def test_the_residual_is_right_where_the_noise_is_a_sliver_of_the_variance(occupations):
    signal = 30 * (occupations.worker + occupations.firm)
    noises = np.random.default_rng(0).normal(0, 0.1, (10, len(signal)))
    results = [akm.ols_debiased(occupations.panel.holding(outcome=signal + e)) for e in noises]
    assert_allclose(np.mean([r.share_residual * r.var_outcome for r in results]), 0.01, rtol=0.025)


def test_random_leverages_agree_with_exact_ones(occupations):
    panel = occupations.draw("shared shocks", 0)
    exact, random = (akm.kss(panel, standard_errors=True, draws=d) for d in (None, 200))
    monte_carlo = np.array([random.mc_se_var_worker, random.mc_se_var_firm, random.mc_se_cov])
    # Rows that nearly identify a control are also treated with more caution.
    assert (np.abs(triple(random) - triple(exact)) < 4 * monte_carlo + errors(exact) / 4).all()
    assert_allclose(errors(random), errors(exact), rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["directions", "blocks", "cross-products"])
def test_where_blocks_cannot_be_afforded_the_bias_is_still_removed(occupations, limit, monkeypatch):
    panels = [occupations.draw("heavy tails", seed) for seed in range(8)]
    exact = np.mean([triple(akm.kss(panel)) for panel in panels], axis=0)
    known = np.mean([triple(akm.kss(p.with_outcome(p.outcome))) for p in panels], axis=0)
    exact_errors = errors(akm.kss(panels[0], standard_errors=True))
    module, name = {
        "directions": (regression, "AFFORDABLE"),
        "blocks": (units, "MOST_ENTRIES"),
        "cross-products": (control_regression, "MOST_DENSE"),
    }[limit]
    monkeypatch.setattr(module, name, 0)
    results = [akm.kss(replace(panel), seed=seed) for seed, panel in enumerate(panels)]
    found = np.mean([triple(result) for result in results], axis=0)
    assert np.abs(found - exact).max() < 0.15 * (known - exact)[0]
    assert "controls_approximated" in codes(results[0])
    assert (results[0].backend == "exact") == (limit == "blocks")
    result = akm.kss(replace(panels[0]), standard_errors=True)
    assert_allclose(errors(result), exact_errors, rtol=0.2)


@pytest.mark.parametrize("effect", ["firm", "worker"])
def test_a_wide_design_that_is_not_identified_projects_what_it_fitted(effect, monkeypatch):
    """A sector's years add up to what its firms' effects absorb."""
    monkeypatch.setattr(control_regression, "MOST_DENSE", 0)
    frame = with_careers(market_frame(200, 8))
    with pytest.raises(akm.InputError, match="The trend in"):
        akm.kss(Population.of(frame, controls="C(year) + age").draw("heavy tails", 0))
    frame["sector"] = frame["firm"] % 3
    panel = Population.of(frame, controls="C(sector):C(year)").draw("heavy tails", 0)
    fitted = regression.Regression(Workspace.of(panel))
    assert panel.control_fit.normalised
    weights = np.random.default_rng(0).normal(size=panel.workers + panel.firms)
    for side in np.split(weights, [panel.workers]):
        side -= side.mean()
    on_outcome = fitted.adjoint(weights)
    assert_allclose(on_outcome @ panel.raw_outcome, weights @ fitted.fitted.effects, rtol=1e-5)
    assert np.isfinite(akm.project(panel, "born", effect)["se"].iloc[1])


def test_a_correction_is_skipped_only_where_it_is_far_below_the_standard_error(monkeypatch):
    frame = with_careers(market_frame(3000, 40), occupations=100)
    few, many = (
        Population.of(frame, controls=formula).draw("shared shocks", 0)
        for formula in ("C(year) + white_collar", "C(occupation)")
    )
    full = [akm.kss(panel, standard_errors=True) for panel in (few, many)]
    monkeypatch.setattr(regression, "ALWAYS_AFFORDABLE", 0)
    skipped = akm.kss(few, standard_errors=True)
    gap = np.abs(triple(skipped) - triple(full[0]))
    assert (gap > 0).all() and (gap < regression.NEGLIGIBLE * errors(skipped)).all()
    assert_allclose(errors(skipped), errors(full[0]), rtol=0.02)
    assert_allclose(triple(akm.kss(few, exact=True)), triple(full[0]))
    assert_allclose(triple(akm.kss(many)), triple(full[1]))


def test_lanczos_finds_the_eigenvalues_that_a_control_adds():
    frame = with_careers(market_frame(200, 8), occupations=8, switching=0.08)
    panel = Population.of(frame, controls="C(occupation)").draw("heavy tails", 0)
    assert panel.observations > bottlenecks.FEW_ROWS
    dense = Rows(panel, dummies(frame["occupation"].iloc[panel.position])[:, 1:])
    values = np.linalg.eigvalsh(dense.forms()[0])[::-1]
    found = akm.kss(panel, standard_errors=True).eigenvalues.iloc[0]
    assert values[0] > 2 * np.linalg.eigvalsh(Rows(panel).forms()[0])[-1]
    assert_allclose(found["eigenvalue"], values[0], rtol=1e-3)
    assert_allclose(found["ratio_1"], values[0] ** 2 / (values @ values), rtol=0.1)


def test_the_option_that_matches_another_program_takes_the_controls_as_known(occupations):
    panel = occupations.draw("heavy tails", 0)
    found, known = (
        akm.kss(p, centring="leave_out_two_way") for p in (panel, panel.with_outcome(panel.outcome))
    )
    assert_allclose(triple(found), triple(known))
    assert not np.allclose(triple(found), triple(akm.kss(panel)), rtol=0.01)
