"""The table of samples, against pandas."""

import numpy as np
import pytest
from dense_algebra import panel_of, random_frame

import akmlib as akm

FRAME = random_frame(0, workers=120, firms=90)
FRAME["hours worked"] = 1 + FRAME["worker"] % 4
FRAME["job"] = np.where(FRAME["x"] > 0, "clerk", "cook")
FRAME["age"] = (20 + FRAME["worker"] % 30).where(FRAME["worker"] % 7 > 0)


def test_each_column_describes_its_own_sample_under_the_weights():
    panel = panel_of(FRAME, weights="hours worked", controls="x")
    table = akm.describe_samples(panel, ["age", "job", "C(year) + I(x**2)", "hours worked"])
    samples = [panel, panel.largest_component(), panel.leave_out_set()]
    assert list(table) == ["all", "largest", "leave-out"]
    assert table.loc["observations"].is_unique
    for sample, (_, column) in zip(samples, table.items(), strict=True):
        rows = FRAME.iloc[sample.position]
        weight = rows["hours worked"]
        aged = rows.dropna(subset="age")
        expected = {
            "workers": rows["worker"].nunique(),
            "movers": (rows.groupby("worker")["firm"].nunique() > 1).sum(),
            "workers per firm": rows.groupby("firm")["worker"].nunique().mean(),
            "y: mean": np.average(rows["y"], weights=weight),
            "age: sd": np.cov(aged["age"], aweights=aged["hours worked"], ddof=0) ** 0.5,
            "age: rows missing": len(rows) - len(aged),
            "job: clerk": np.average(rows["job"] == "clerk", weights=weight),
            "year: 2001": np.average(rows["year"] == 2001, weights=weight),
            "I(x ** 2): mean": np.average(rows["x"] ** 2, weights=weight),
            "hours worked: mean": np.average(weight, weights=weight),
        }
        assert column[list(expected)].tolist() == pytest.approx(list(expected.values()))


def test_a_sample_that_does_not_exist_is_explained():
    table = akm.describe_samples(panel_of(FRAME.drop_duplicates("worker")))
    assert list(table) == ["all", "largest"]
    assert "no leave-out set" in table.attrs["notices"][0]


@pytest.mark.parametrize(
    ("column", "message"), [("C(worker)", "120 levels"), ("age:x", "interaction"), ("ag", "'ag'")]
)
def test_bad_input_is_refused(column, message):
    with pytest.raises(akm.InputError, match=message):
        akm.describe_samples(panel_of(FRAME), [column])
