"""Adding an estimator: the example in CONTRIBUTING.md as it is printed, and likely mistakes."""

import re
from pathlib import Path

import numpy as np
import pytest
from dense_algebra import dummies
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from leave_out_parts import smooth_matrix
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators.leave_out.estimate import estimate_forms
from akmlib.estimators.leave_out.forms import Group, covariance, variance
from akmlib.estimators.leave_out.sums import estimate_sums
from akmlib.estimators.workspace import Workspace

GUIDE = Path(__file__).parents[3] / "CONTRIBUTING.md"


@pytest.mark.parametrize(("weighted", "controls"), [(False, None), (True, CONTROLS)])
def test_a_new_form_gets_its_estimate_and_standard_error(weighted, controls):
    example = {}
    exec(
        re.search(r"```python\n(import numpy.*?)```", GUIDE.read_text(encoding="utf-8"), re.S)[1],
        example,
    )
    frame, panel = sample_of(1, weighted, controls)
    table = example["firm_variance_by_sector"](panel, panel.firm_ids.to_numpy() % 3)

    dense = Rows(panel, control_columns(frame, panel))
    sectors = dummies(frame["firm"].iloc[panel.position] % 3)
    means = sectors @ (sectors.T * dense.weight / (dense.weight @ sectors)[:, None]) @ dense.firm
    forms = [dense.covariance(part, part) for part in (means, dense.firm - means)]
    assert_allclose(table["estimate"], list(map(dense.corrected, forms)))
    variances = [max(dense.variance(dense.C(B), smooth_matrix(panel))) for B in forms]
    assert_allclose(table["se"], np.sqrt(variances), rtol=5e-3)


def test_a_difference_between_groups_as_a_form_and_as_a_sum():
    frame, panel = sample_of(2, True, CONTROLS)
    dense, workspace = Rows(panel, control_columns(frame, panel)), Workspace.of(panel)
    is_late = frame["year"].to_numpy()[panel.position] > 2001
    late, early = Group.of_rows(panel, is_late), Group.of_rows(panel, ~is_late)
    gap = (late.components()["cov"] - early.components()["cov"]) / 2
    expected = dense.corrected(dense.forms(is_late)[2] - dense.forms(~is_late)[2]) / 2
    assert_allclose(estimate_forms(workspace, {"gap": gap})["estimate"], expected)

    means = [group.firm_weight @ group.firm / group.firm_weight.sum() for group in (late, early)]
    shares = [dense.weight * rows / (dense.weight @ rows) for rows in (is_late, ~is_late)]
    a = (shares[0] - shares[1]) @ dense.firm
    found = estimate_sums(workspace, (means[0] - means[1])[:, None])
    assert_allclose([found.values[0], found.covariance[0, 0]], [a @ dense.raw, a @ dense.noise @ a])
    with pytest.raises(akm.InputError, match="Only differences"):
        estimate_sums(workspace, means[0][:, None])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g: variance(g.firm * (g.firms < 3)[:, None], g.firm_weight), "Only differences"),
        (lambda g: variance(np.eye(len(g.firms)), g.firm_weight), "a column for each worker"),
        (lambda g: variance(g.firm, -g.firm_weight), "zero or more"),
        (lambda g: covariance(g.worker, g.firm, g.firm_weight), "workforce"),
    ],
)
def test_a_form_that_means_nothing_is_refused(build, message):
    _, panel = sample_of(2)
    with pytest.raises(akm.InputError, match=message):
        estimate_forms(Workspace.of(panel), {"form": build(Group.whole(panel.network))})
