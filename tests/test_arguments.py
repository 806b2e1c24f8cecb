"""An argument of the wrong type is refused by its name, where it enters the library."""

import inspect

import numpy as np
import pytest
from dense_algebra import panel_of, random_frame

import akmlib as akm

FRAME = random_frame(0)
ENTRIES = [getattr(akm, name) for name in akm.__all__] + [akm.Panel.from_frame]
SWITCHES = [
    (entry, name)
    for entry in ENTRIES
    if inspect.isroutine(entry)
    for name, parameter in inspect.signature(entry).parameters.items()
    if parameter.annotation in (bool, bool | None) and entry is not akm.distribution
]


@pytest.mark.parametrize(("entry", "name"), SWITCHES)
def test_the_text_false_is_no_switch(entry, name):
    parameters = inspect.signature(entry).parameters.values()
    given = {each.name: "x" for each in parameters if each.default is each.empty}
    if "panel" in given:
        given["panel"] = panel_of(FRAME)
    with pytest.raises(akm.InputError, match=f"{name} is 'false'. Give True or False"):
        entry(**given, **{name: "false"})


@pytest.mark.parametrize(
    "options", [{"seed": "1"}, {"draws": 32.5}, {"seed": True}, {"methods": 3}, {"methods": [1]}]
)
def test_other_types_are_held_to(options):
    with pytest.raises(akm.InputError, match=f"{next(iter(options))} is "):
        akm.decompose(panel_of(FRAME), **options)


def test_a_frame_is_no_panel_and_numpy_s_types_will_do():
    with pytest.raises(akm.InputError, match="panel is of the type DataFrame. Give a Panel"):
        akm.ols(FRAME)
    assert len(SWITCHES) > 15
    table = akm.decompose(panel_of(FRAME), methods="ols", seed=np.int64(1), exact=np.True_)
    assert table.method.tolist() == ["ols"]


@pytest.mark.parametrize("codes", ["y=99,firm=999", "y=98 99", "0 -9"])
def test_codes_that_run_together_are_not_one_code(codes):
    with pytest.raises(akm.InputError, match="commas"):
        panel_of(FRAME, missing=codes)


def test_a_switch_is_no_penalty():
    with pytest.raises(akm.InputError, match="penalty is True"):
        akm.Penalties(True, 1)
