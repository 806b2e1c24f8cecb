"""The methods on a sample share its algebra, and none of it outlives them."""

import gc
from dataclasses import fields

from dense_algebra import panel_of, random_frame

import akmlib as akm
from akmlib.linalg import FirmSystem, Solver, solver
from akmlib.linalg.influence import Influences


def test_a_sample_s_methods_share_one_system_and_one_set_of_leverages(monkeypatch):
    built = []
    for name in ("FirmSystem", "Influences"):
        real = getattr(solver, name)
        monkeypatch.setattr(solver, name, lambda *a, real=real: built.append(real) or real(*a))
    panel = panel_of(random_frame(0, workers=150), controls="x")
    methods = "kss,ols,kss_observation,ols_debiased"
    akm.decompose(panel, methods=methods, sample="leave-out", standard_errors=True)
    assert built == [FirmSystem, Influences]


def test_no_solver_is_left_once_the_results_are_in():
    def alive():
        return {id(each) for each in gc.get_objects() if type(each) in (Solver, FirmSystem)}

    panel = panel_of(random_frame(0, workers=150), time="year", controls="x").leave_out_set()
    gc.collect()
    before = alive()
    gc.disable()  # a cycle would keep gigabytes until the next collection
    try:
        results = [akm.kss(panel, standard_errors=True), akm.ols(panel), akm.between_within(panel)]
        assert results and alive() <= before
    finally:
        gc.enable()
    assert "solver" not in {field.name for field in fields(panel)}
