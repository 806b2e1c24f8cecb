import numpy as np

import akmlib as akm
from akmlib.simulation import toy_frame, toy_panel
from akmlib.simulation.toy import FIRM_EFFECTS


def test_the_toy_has_the_network_that_the_notebooks_describe():
    panel = toy_panel()
    assert (panel.observations, panel.workers, panel.firms) == (16, 8, 4)
    assert panel.network.components == 1
    assert list(panel.worker_ids[panel.network.is_mover]) == [2, 4, 5, 7]
    assert list(panel.leave_out_set().firm_ids) == ["A", "B", "C"]


def test_the_panel_keeps_the_frames_rows_in_order():
    np.testing.assert_array_equal(toy_panel(0.1, 3).outcome, toy_frame(0.1, 3)["log_wage"])


def test_without_noise_ols_finds_the_true_differences():
    found = akm.ols(toy_panel(noise=0)).firm_effects
    np.testing.assert_allclose(np.diff(found), np.diff(list(FIRM_EFFECTS.values())), atol=1e-10)


def test_the_noise_has_the_stated_spread():
    frames = [toy_frame(0.5, seed) for seed in range(40)]
    errors = [frame.eval("log_wage - worker_effect - firm_effect") for frame in frames]
    assert abs(np.std(errors) - 0.5) < 0.05
