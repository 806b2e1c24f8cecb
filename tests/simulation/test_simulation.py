from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import spsolve

import akmlib as akm
from akmlib import compute_on
from akmlib.estimators.decomposition import SHARES, Decomposition
from akmlib.paper import Experiment, network_statistics
from akmlib.simulation import NOISE_KINDS, Sample, stand_in_sample, without_movers
from akmlib.simulation.monte_carlo import accuracy, replicate, score
from akmlib.simulation.stand_in import CALIBRATED

pytestmark = pytest.mark.slow

# From a separate implementation of §6.1: (mean, sd over draws). Where it gave no sd, ours stands.
REFERENCE = {
    (1, 30_000): {
        "components": (11_681, 111),
        "firms": (3_359, 275),
        "workers": (8_080, 685),
        "observations": (11_499, 970),
        "ols": ([2.93, 2.52, -4.44], [0.74, 0.74, 1.48]),
        "ridge": ([0.256, 0.099, 0.108], [0.008, 0.005, 0.005]),
    },
    (2, 4_500): {
        "components": (724, 22),
        "firms": (3_073, 45),
        "workers": (6_955, 46),
        "observations": (11_268, 94),
        "ols": ([1.02, 0.625, -0.681], [0.036, 0.031, 0.06]),
        "ridge": ([0.270, 0.121, 0.116], [0.008, 0.005, 0.005]),
    },
}
PRINTED_PENALTIES = {1: (0.58, 0.83), 2: (0.48, 0.53)}


def printed_penalties(panel, c):
    degrees = panel.observations / np.array([panel.workers, panel.firms])
    return degrees * PRINTED_PENALTIES[c]


def dummies(rows, panel):
    codes = panel.worker_ids.get_indexer(rows.worker), panel.firm_ids.get_indexer(rows.firm)
    blocks = [
        sparse.eye_array(len(ids), format="csr") for ids in (panel.worker_ids, panel.firm_ids)
    ]
    return sparse.hstack([block[code] for block, code in zip(blocks, codes, strict=True)]).tocsc()


def sparse_ridge(panel, penalties, outcome):
    design = dummies(panel.to_frame(), panel)
    diagonal = sparse.diags_array(np.repeat(penalties, [panel.workers, panel.firms]))
    return spsolve((design.T @ design + diagonal).tocsc(), design.T @ outcome)


@pytest.fixture(scope="module")
def small():
    sample = stand_in_sample(0.04)
    return sample.on(sample.panel.leave_out_set())


@pytest.mark.parametrize("design", REFERENCE)
def test_the_experiment_agrees_with_a_separate_implementation(design):
    draws = []
    for seed in range(20):
        experiment = Experiment.draw(*design, seed)
        panel = experiment.sample.panel
        ridge = akm.ridge(panel, akm.Penalties(*printed_penalties(panel, design[0])))
        fits = {"ols": akm.ols(panel), "ridge": ridge}
        shares = {name: fit.decomposition.to_series()[SHARES[:3]] for name, fit in fits.items()}
        draws.append(network_statistics(panel) | {"components": experiment.components} | shares)
    for name, (mean, sd) in REFERENCE[design].items():
        ours = np.mean([draw[name] for draw in draws], axis=0)
        assert np.all(abs(ours - mean) < 1.2 * np.array(sd)), (name, ours)


@pytest.mark.parametrize(("design", "expected"), [((1, 30_000), 0.63), ((2, 4_500), 0.58)])
def test_tuned_penalties_predict_as_well_as_the_separate_implementations(design, expected):
    """Its penalties are rough, and the surface is flat: so compare errors as well as places."""
    theirs = np.array([expected, {1: 0.69, 2: 0.63}[design[0]]])
    ours, excess = [], []
    for seed in range(8):
        experiment = Experiment.draw(*design, seed)
        panel, tuning = experiment.sample.panel, experiment.tuning()
        degrees = panel.observations / np.array([panel.workers, panel.firms])
        error = experiment.validation.error(akm.Penalties(*theirs * degrees))
        ours.append([tuning["worker_penalty"], tuning["firm_penalty"]])
        excess.append(np.sqrt(error) / tuning["root_mse"] - 1)
    np.testing.assert_allclose(np.mean(ours, axis=0), theirs, rtol=0.25)
    assert 0 <= min(excess) <= np.mean(excess) < 0.003


def test_tuning_finds_the_minimum_of_the_test_error():
    experiment = Experiment.draw(2, 300)
    panel, test = experiment.sample.panel, experiment.test.to_frame()
    level = panel.outcome.mean()

    def root_mse(logs):
        fitted = dummies(test, panel) @ sparse_ridge(panel, np.exp(logs), panel.outcome - level)
        return np.sqrt(np.mean((test.outcome - level - fitted) ** 2))

    best = optimize.minimize(root_mse, [0, 0], method="Nelder-Mead")
    row = experiment.table().set_index("method").loc["ridge"]
    assert row["root_mse"] == pytest.approx(best.fun, rel=1e-7)
    assert row["firm_penalty"] * row["firm_degree"] == pytest.approx(np.exp(best.x[1]), rel=0.01)


def test_only_centred_ridge_gives_the_printed_correlation():
    panel = Experiment.draw(2, 4_500).sample.panel
    design, penalties, n = (
        dummies(panel.to_frame(), panel),
        printed_penalties(panel, 2),
        panel.workers,
    )
    correlations = []
    for level in (panel.outcome.mean(), 0):
        effects = sparse_ridge(panel, penalties, panel.outcome - level)
        parts = design[:, :n] @ effects[:n], design[:, n:] @ effects[n:]
        correlations.append(Decomposition.of(panel.outcome, *parts).correlation)
    assert abs(correlations[0] - 0.3255) < 0.03 < 0.3255 - correlations[1]  # sd 0.01 over draws


def test_the_test_sample_has_new_links_and_noise_on_the_same_nodes():
    experiment = Experiment.draw(2, 3000, noise_variance=4)
    sample, test = experiment.sample, experiment.test.to_frame()
    effects = [sample.true_effects(side).loc[test[side]].to_numpy() for side in ("worker", "firm")]
    assert np.var(test.outcome - sum(effects)) == pytest.approx(4, rel=0.08)
    assert len(test.merge(sample.panel.to_frame(), on=["worker", "firm"])) < 0.05 * len(test)
    literal = Experiment.draw(2, 3000, noise_variance=4, test_links="largest").test
    assert literal.network.components == 1 < experiment.test.network.components
    assert len(literal.to_frame().merge(test)) == literal.observations


def test_impossible_designs_are_redrawn_and_counted_or_refused():
    assert any(Experiment.draw(8, 100, seed).refused for seed in range(20))
    with pytest.raises(akm.InputError, match="impossible"):
        Experiment.draw(100, 50)
    with pytest.raises(akm.InputError, match="test_links"):
        Experiment.draw(2, 300, test_links="some")


@pytest.mark.parametrize("kind", NOISE_KINDS)
def test_noise_has_the_stated_moments(small, kind):
    rows = small.panel.to_frame()
    rows = pd.concat(
        rows.assign(draw=seed, u=small.with_noise(kind, 2, seed, 0.6).noise) for seed in range(10)
    ).reset_index()
    matches = rows.groupby(["draw", "worker", "firm"]).u
    variance = rows.u.groupby(matches.transform("size")).var()
    assert rows.u.var() == pytest.approx(2, rel=0.03)
    assert variance[1] / variance[7] == pytest.approx(7 if "hetero" in kind else 1, rel=0.08)
    for lag in (1, 2):
        expected = 0.6**lag if kind == "correlated" else 0
        assert rows.u.corr(matches.shift(lag)) == pytest.approx(expected, abs=0.02)


def test_each_correction_is_unbiased_under_its_own_assumptions_only(small):
    methods = ["ols_debiased", "kss_observation", "kss"]

    def once(seed):
        noisy = {kind: small.with_noise(kind, 0.3, seed) for kind in NOISE_KINDS}
        return pd.concat(score(noisy[k], methods, "leave-out").assign(noise=k) for k in noisy)

    with compute_on(1):
        table = accuracy(replicate(once, 60, 0, ""), ["noise"]).xs("share_firm", level="share")
    biased = table.bias.abs() > 3 * table.sd / np.sqrt(table.replications)
    assert set(table.index[biased]) == {
        ("heteroscedastic", "ols_debiased"),
        ("correlated", "ols_debiased"),
        ("correlated", "kss_observation"),
    }


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(0, 0.99), st.integers(0, 99))
def test_removing_movers_keeps_stayers_and_whole_careers(small, share, seed):
    before = small.panel.to_frame().groupby("worker").firm.agg(["size", "nunique"])
    thinned = without_movers(small.panel, share, seed)
    after = thinned.to_frame().groupby("worker").size()
    gone = before.drop(after.index)
    assert len(gone) == round(share * (before["nunique"] > 1).sum())
    assert (gone["nunique"] > 1).all()
    assert after.eq(before["size"][after.index]).all()
    assert thinned.dropped.get("mover removed", 0) == gone["size"].sum()


def test_the_truth_follows_each_methods_sample_and_failures_are_kept():
    frame = pd.DataFrame({"worker": [1, 1, 2, 2, 3, 4], "firm": [1, 2, 2, 2, 1, 3]})
    frame = frame.assign(worker_effect=frame.worker**2, firm_effect=frame.firm * 3.0)
    frame["y"] = frame.worker_effect + frame.firm_effect
    sample = Sample.from_frame(frame[::-1])
    table = score(sample, ["ols", "kss"]).set_index("method")
    expected = frame.firm_effect[:5].var() / frame.y[:5].var()
    assert table.loc["ols", ["share_firm", "true_share_firm"]].tolist() == pytest.approx(
        [expected] * 2
    )
    assert table.loc["kss", SHARES].isna().all()
    with pytest.raises(akm.InputError, match="unknown"):
        score(sample, ["lasso"])


def test_accuracy_by_hand():
    runs = pd.DataFrame({"method": "kss"} | dict.fromkeys(SHARES, [2.0, 8.0, np.nan]))
    table = accuracy(runs.assign(**{f"true_{name}": 1.0 for name in SHARES}), [])
    assert table.loc["kss", "share_firm"].tolist() == pytest.approx([2, 4, 18**0.5, 5])


def test_replications_differ_from_each_other_and_not_with_the_number_of_jobs():
    tables = []
    for jobs in (1, 2):
        with compute_on(jobs):
            tables.append(replicate(lambda seed: Experiment.draw(2, 300, seed).table(), 3, 7, ""))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert tables[0]["true_share_worker"].nunique() == 3


def test_new_links_follow_the_link_probabilities():
    experiment = Experiment.draw(3, 30, noise_variance=2)
    model, sample = experiment.model, experiment.sample
    workers, firms = (ids.to_numpy() for ids in (sample.panel.worker_ids, sample.panel.firm_ids))
    kinds = model.worker_types[workers]
    chance = model.affinity[kinds][:, model.firm_types[firms]] * model.theta[firms]
    chance /= np.bincount(model.worker_types)[kinds, None]
    rows = experiment.new_links(200_000).to_frame()
    counts = pd.crosstab(rows.worker, rows.firm).loc[workers, firms].to_numpy()
    assert stats.chisquare(counts.ravel(), len(rows) * chance.ravel() / chance.sum()).pvalue > 0.001
    signal = sum(rows[side].map(sample.true_effects(side)) for side in ("worker", "firm"))
    assert np.var(rows.outcome - signal) == pytest.approx(2, rel=0.02)
    with pytest.raises(akm.InputError, match="new links"):
        experiment.new_links(0)


def test_the_readings_of_the_prediction_error_differ_by_the_noise():
    experiment = Experiment.draw(2, 4_500)
    fit, sample = experiment.fits["ridge"], experiment.sample
    readings, rows = experiment.error_readings(fit, seed=1), sample.panel.to_frame()
    miss = rows.outcome - sample.noise - fit.predict(rows)
    assert readings["root_mse_old_links"] ** 2 == pytest.approx(3 + np.mean(miss**2), rel=0.04)
    assert readings["root_mse"] ** 2 == pytest.approx(3 + readings["mse_without_noise"], rel=0.05)


def test_a_tuning_that_settles_nothing_is_flagged_and_reml_is_not():
    # With no firm effects at all, hold-out cannot tell one large firm penalty from another.
    sample = stand_in_sample(0.03)
    flat = replace(CALIBRATED, firm=0, sorting=0, segregation=0).paid_to(sample)
    tables = [score(flat, ["ols", "ridge"]), score(sample, ["ridge"], tuning="reml")]
    np.testing.assert_array_equal(pd.concat(tables)["unsettled"], [np.nan, 1, 0])
    with pytest.raises(akm.InputError, match="tuning 'best' is unknown"):
        score(sample, ["ridge"], tuning="best")
