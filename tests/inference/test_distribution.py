"""The distribution of the effects, against numerical integration, dense algebra and the truth."""

import doctest
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import akmlib as akm
from akmlib.inference.distribution import candidates, estimate
from akmlib.inference.distribution.effects import Posteriors
from akmlib.inference.distribution.measurements import Measurements
from akmlib.inference.distribution.normals import Normals
from akmlib.inference.distribution.shape import best_shape
from akmlib.simulation import Register, percentile_errors, shaped_world, shapes

pytestmark = pytest.mark.slow

COLUMNS = {"worker": "worker", "firm": "firm", "outcome": "y", "time": "year"}
LOPSIDED = Normals(np.array([0.7, 0.3]), np.array([-0.5, 1.2]), np.array([0.1, 0.6]))
LEVELS = np.arange(1, 100) / 100


@pytest.fixture(scope="module")
def humps():
    sample = shaped_world("two humps", "two years", 2000, seed=1)
    return sample, akm.correlated_ridge(sample.panel)


@pytest.fixture(scope="module")
def premiums(humps):
    return akm.distribution(humps[1])


def careers(firms=60, workers=600, firm_sd=0.2, seed=0):
    """Two years at one firm, and two at another."""
    random = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(4 * workers), 4)
    firm = random.integers(firms, size=2 * workers).repeat(2)
    premium = random.normal(0, firm_sd, firms)[firm]
    y = random.normal(0, 0.3, workers)[worker] + premium + random.normal(0, 0.1, len(worker))
    return pd.DataFrame({"worker": worker, "firm": firm, "year": year, "y": y, "premium": premium})


def fitted(frame, **options):
    return akm.correlated_ridge(akm.Panel.from_frame(frame, **COLUMNS, **options))


def measured(effects, random):
    v = random.uniform(0.1, 1, len(effects))
    return Measurements(random.normal(effects, np.sqrt(v)), v, np.ones(len(effects)))


def test_bayes_rule_against_numerical_integration():
    found = Measurements(np.array([0.4]), np.array([0.5]), np.ones(1)).posteriors(LOPSIDED)
    posterior = Normals(found.shares[:, 0], found.means[:, 0], found.variances[:, 0])
    x = np.linspace(-8, 8, 4001)
    prior = stats.norm.pdf(x[:, None], LOPSIDED.means, LOPSIDED.sds) @ LOPSIDED.shares
    joint = prior * stats.norm.pdf(0.4, x, np.sqrt(0.5))
    evidence = integrate.trapezoid(joint, x)
    np.testing.assert_allclose(posterior.density(x), joint / evidence, atol=1e-10)
    assert found.log_density[0] == pytest.approx(np.log(evidence * np.sqrt(2 * np.pi)))


def test_a_measurement_is_ridge_without_that_units_penalty():
    random = np.random.default_rng(0)
    x = random.normal(size=(12, 5))
    y = random.normal(size=12)
    covariance = np.linalg.inv(x.T @ x + np.eye(5))
    found = Measurements.from_posterior(covariance @ x.T @ y, covariance.diagonal())
    flat = np.linalg.inv(x.T @ x + np.diag([0, 1, 1, 1, 1]))
    assert found.z[0] == pytest.approx((flat @ x.T @ y)[0])
    assert found.v[0] == pytest.approx(flat[0, 0])


def test_the_slopes_of_the_loss():
    random = np.random.default_rng(0)
    measurements = measured(random.normal(size=50), random)
    point = random.normal(size=9)
    slopes = optimize.approx_fprime(point, lambda x: candidates.mixture_loss(x, measurements)[0])
    np.testing.assert_allclose(candidates.mixture_loss(point, measurements)[1], slopes, atol=1e-6)


@pytest.mark.parametrize(
    ("draw", "name"),
    [
        (lambda random, n: random.normal(size=n), "normal"),
        (lambda random, n: (random.gamma(4, size=n) - 4) / 2, "one hump"),
        (lambda random, n: random.normal(random.choice([-0.9, 0.9], n), 0.44), "2 normals"),
    ],
)
def test_the_data_choose_the_prior(draw, name):
    random = np.random.default_rng(0)
    effects = draw(random, 5000)
    shape = best_shape(measured(effects, random).pooled())
    assert shape.name == name
    assert np.abs(shape.prior.quantile(LEVELS) - np.quantile(effects, LEVELS)).mean() < 0.05


def test_a_change_of_spread_alone_is_no_shape():
    random = np.random.default_rng(0)
    assert best_shape(measured(random.normal(0, 0.5, 5000), random).pooled()).name == "normal"


def test_merging_keeps_the_distribution():
    random = np.random.default_rng(0)
    sds = random.uniform(0.1, 0.5, 20_000)
    many = Normals(random.dirichlet(np.ones(20_000)), random.gamma(2, size=20_000), sds**2)
    few = many.merged()
    x = np.linspace(-1, 9, 50)
    assert len(few) < len(many) / 5
    assert (few.mean, few.variance) == pytest.approx((many.mean, many.variance))
    np.testing.assert_allclose(few.cdf(x), many.cdf(x), atol=1e-4)


def test_the_fits_priors_are_what_its_posteriors_average_to(humps):
    """The law of total variance, which holds at the fitted variances if the priors are theirs."""
    for side in ("firm", "worker"):
        effects = Posteriors.of(humps[1], side)
        squares = (effects.mean - effects.prior_mean) ** 2 + effects.variance
        assert np.mean(squares / effects.prior_sd**2) == pytest.approx(1, abs=0.03)


def test_blocks_change_nothing(humps, premiums, monkeypatch):
    monkeypatch.setattr("akmlib.inference.distribution.effects.UNITS_IN_A_BLOCK", 300)
    in_blocks = akm.distribution(humps[1]).quantile(LEVELS)
    np.testing.assert_allclose(in_blocks, premiums.quantile(LEVELS), atol=1e-3 * premiums.sd)


@pytest.mark.parametrize("weighted", [True, False])
def test_two_humps_are_recovered(humps, weighted):
    sample, fit = humps
    errors = percentile_errors(sample, [fit], weighted).set_index(["method", "side"]).error
    assert (errors["corrected"] < errors["normal_prior"] / 1.5).all()
    assert errors["corrected", "worker"] < 0.03
    found = akm.distribution(fit, "firm", weighted)
    low, middle, high = found.density(found.sd * np.array([-0.9, 0, 0.9]))
    assert middle < min(low, high)
    assert found.variance == pytest.approx(found.fit_variance, rel=0.05)
    assert not found.notices


def test_density_cdf_and_quantile_agree(humps, premiums):
    x = np.linspace(-8, 8, 3201) * premiums.sd
    density = premiums.density(x)
    integral = integrate.cumulative_trapezoid(density, x, initial=0)
    np.testing.assert_allclose(premiums.cdf(x), integral, atol=1e-4)
    np.testing.assert_allclose(premiums.cdf(premiums.quantile(LEVELS)), LEVELS)
    assert integrate.trapezoid(x * density, x) == pytest.approx(0, abs=1e-9)
    assert integrate.trapezoid(x**2 * density, x) == pytest.approx(premiums.variance)
    assert premiums.fit_variance == humps[1].decomposition.var_firm


def test_numbers_give_numbers_and_arrays_keep_their_shape(premiums):
    for function in (premiums.quantile, premiums.cdf, premiums.density):
        assert type(function(0.5)) is float
        assert function(np.full((2, 3), 0.5)).shape == (2, 3)
        assert function(pd.Series([0.5])).tolist() == [function(0.5)]
        assert function([]).size == 0
    assert premiums.quantile([0, 1]).tolist() == [-np.inf, np.inf]
    np.testing.assert_allclose(premiums.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    assert premiums.density([-np.inf, 1e300]).tolist() == [0, 0]


def test_it_says_what_it_rests_on(premiums):
    for text in (repr(premiums), premiums._repr_html_(), akm.to_latex(premiums)):
        assert "has no interval" in text and "Variance in the fit" in text
    gap = premiums.quantile(0.9) - premiums.quantile(0.1)
    assert premiums.table.estimate["p90_p10"] == pytest.approx(gap)
    assert premiums.plot().axes[0].get_xlabel() == "Firm effect"


def test_weights_count_and_units_do_not():
    frame = careers()
    frame["hours"] = np.where(frame.premium > 0, 5, 1)
    found = akm.distribution(fitted(frame, weights="hours"))
    centred = frame.premium - np.average(frame.premium, weights=frame.hours)
    truth = np.quantile(centred, LEVELS, weights=frame.hours, method="inverted_cdf")
    unweighted = np.quantile(frame.premium - frame.premium.mean(), LEVELS)
    assert np.abs(found.quantile(LEVELS) - truth).mean() < np.abs(unweighted - truth).mean() / 2
    for unit in (1e-8, 1e8):
        other = akm.distribution(fitted(frame.assign(y=unit * (frame.y + 3)), weights="hours"))
        np.testing.assert_allclose(other.quantile(LEVELS) / unit, found.quantile(LEVELS), atol=1e-4)


def test_no_firm_variance():
    frame = careers(firm_sd=0)
    frame["y"] = frame.groupby("worker").y.transform("mean") + 0.1 * (-1) ** frame.year
    found = akm.distribution(fitted(frame))
    assert [notice.code for notice in found.notices] == ["no_spread"]
    assert np.abs(found.quantile([0.01, 0.99])).max() < 1e-3


def test_a_variance_unlike_the_fits_gets_a_notice(humps):
    fit = humps[1]
    halved = replace(fit.decomposition, var_firm=fit.decomposition.var_firm / 2)
    (notice,) = akm.distribution(replace(fit, decomposition=halved)).notices
    assert notice.code == "variances_differ" and "above" in notice


@pytest.mark.parametrize("weighted", [True, False])
def test_doubt_about_the_level_of_all_firms_does_not_widen_it(weighted):
    """These 50 firms are measured well, but share markets so broad that their level is unsure."""
    rows = Register(workers=1500, firms=50).draw()
    columns = {"worker": "worker", "firm": "firm", "outcome": "log_wage", "time": "year"}
    controls = "C(year) + I((age-40)**2) + I((age-40)**3)"
    panel = akm.Panel.from_frame(rows, **columns, controls=controls)
    fit = akm.correlated_ridge(panel)
    assert fit.firm_sd.min() ** 2 > fit.decomposition.var_firm / 4

    weights = panel.network.firm_degree if weighted else None
    of_ols = np.cov(akm.ols(panel).firm_effects, aweights=weights, ddof=0)
    found = akm.distribution(fit, weighted=weighted)
    assert found.variance == pytest.approx(of_ols, rel=0.05) and not found.notices


def test_a_shape_that_contradicts_the_fit_gives_way_to_the_normal_prior():
    """A few games say little of a manager, and the mixture would have 12 times the variance."""
    stints = akm.datasets.baseball_managers().eval("games = wins + losses")
    stints = stints.eval("won = wins / games").query("games >= 1")
    panel = akm.Panel.from_frame(stints, worker="manager", firm="team", outcome="won", time="year")
    found = akm.distribution(akm.correlated_ridge(panel), "worker")
    assert [notice.code for notice in found.notices] == ["shape_unmeasured"]
    assert found.prior == "normal" and found.variance == pytest.approx(found.fit_variance, rel=0.05)


def test_an_unconverged_mixture_gives_way_to_the_normal_prior(humps, monkeypatch, caplog):
    monkeypatch.setattr(candidates, "MOST_STEPS", 1)
    fit = humps[1]
    found = akm.distribution(fit, weighted=False)
    assert found.prior == "normal" and found.notices[0].code == "mixture_unconverged"
    assert "did not converge" in caplog.text and "did not converge" in repr(found)
    centred = fit.firm_effects - fit.firm_effects.mean()
    by_hand = stats.norm.cdf(0.1, centred, fit.firm_sd).mean()
    assert found.cdf(0.1) == pytest.approx(by_hand, abs=1e-3)


def test_bad_input_is_refused(humps, premiums):
    sample, fit = humps
    refusals = [
        (lambda: akm.distribution(akm.ridge(sample.panel, akm.Penalties(1, 1))), "fit of ridge"),
        (lambda: akm.distribution(sample.panel), "akm.correlated_ridge"),
        (lambda: akm.distribution(fit, "firms"), "'firm' or 'worker'"),
        (lambda: akm.distribution(fit, weighted="hours"), "must be True"),
        (lambda: akm.distribution(fitted(careers(firms=8))), "too few"),
        (lambda: premiums.quantile([0.5, 90]), "90 is not between 0 and 1"),
        (lambda: premiums.quantile(np.nan), "not between 0 and 1"),
        (lambda: premiums.cdf("high"), "must be a number"),
        (lambda: premiums.density(None), "must be a number"),
        (lambda: shaped_world("flat"), "Choose one"),
    ]
    for call, message in refusals:
        with pytest.raises(akm.InputError, match=message):
            call()


@pytest.mark.parametrize("module", [estimate, shapes])
def test_the_docstrings_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed
