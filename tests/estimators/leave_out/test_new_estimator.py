"""The example in CONTRIBUTING.md, run as it is printed there."""

import re
from pathlib import Path

import numpy as np
import pytest
from dense_algebra import dummies
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from leave_out_parts import smooth_matrix
from numpy.testing import assert_allclose

GUIDE = Path(__file__).parents[3] / "CONTRIBUTING.md"


@pytest.mark.parametrize(("weighted", "controls"), [(False, None), (True, CONTROLS)])
def test_a_new_form_gets_its_estimate_and_standard_error(weighted, controls):
    example = {}
    exec(re.search(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.S)[1], example)
    frame, panel = sample_of(1, weighted, controls)
    table = example["firm_variance_by_sector"](panel, panel.firm_ids.to_numpy() % 3)

    dense = Rows(panel, control_columns(frame, panel))
    sectors = dummies(frame["firm"].iloc[panel.position] % 3)
    means = sectors @ (sectors.T * dense.weight / (dense.weight @ sectors)[:, None]) @ dense.firm
    forms = [dense.covariance(part, part) for part in (means, dense.firm - means)]
    assert_allclose(table["estimate"], list(map(dense.corrected, forms)))
    variances = [max(dense.variance(dense.C(B), smooth_matrix(panel))) for B in forms]
    assert_allclose(table["se"], np.sqrt(variances), rtol=5e-3)
