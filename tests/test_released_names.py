"""What a program or a notebook written against release 1.0 or 1.1 imports."""

import subprocess
import sys
from importlib import import_module

import pytest

RELEASED = {
    "datasets": "baseball_salaries",
    "effects": "write_effects",
    "estimators.comparison": "compare_with_kss",
    "estimators.correlated": "correlated_ridge",
    "estimators.results": "SHARES",
    "estimators.table": "estimate",
    "estimators.tuning": "Validation",
    "exhibits": "Exhibits",
    "exhibits.report": "Report plot_shares plot_tuning plot_distributions plot_sorting",
    "exhibits.style": "STYLES add_legend new_figure",
    "exhibits.tables": "LABELS beside_printed by_share labelled table_3",
    "network": "Network",
    "panel": "Panel",
    "parallel": "compute_on",
    "report": "report",
    "reproduce": "reproduce",
    "simulation.block_model": "paper_design simulate",
    "simulation.experiment": "Experiment network_statistics per_degree",
    "simulation.monte_carlo": "accuracy errors replicate score",
    "simulation.sample": "NOISE_KINDS Sample without_movers",
    "simulation.stand_in": "NOTE stand_in_sample stand_in_spells",
    "simulation.stress": "STRESSES stressed_sample",
    "spells": "Selection first_step read_spells select_spells",
    "theory.concentration": "QUANTITIES Bernstein spectral_norm",
    "theory.experiments": "Trial gaps_as_the_network_grows",
    "theory.operators": "SIDES dense",
}
SINCE_1_1 = {
    "estimators.correlated.comparison": "compare_with_kss",
    "estimators.tuning": "FLAT",
    "exhibits": "say show",
    "exhibits.diagnostics": "plot_event_study plot_residual_cells plot_symmetry",
    "exhibits.drawing": "draw_network",
    "exhibits.inference": "TITLES plot_coverage plot_sampling_errors",
    "exhibits.tables": "tuning_note",
    "inference.table": "Request estimate",
    "panel.spells": "Selection first_step select_spells",
    "reading": "read_columns",
    "reading.datasets": "BASEBALL baseball_panel baseball_salaries",
    "reading.spells": "read_spells",
    "report.answer": "Answer literal percent",
    "report.checks": "Checks",
    "report.effects": "check_effects_folder write_effects",
    "report.sections": "Report",
    "simulation.coverage": "Population coverage market_frame study",
    "simulation.stand_in": "CALIBRATED PRINTED_VARIANCE",
    "simulation.testbed": "true_shares",
    "simulation.toy": "toy_frame toy_panel",
    "simulation.worlds": "DEPARTURES world",
}


@pytest.mark.parametrize(("path", "names"), [*RELEASED.items(), *SINCE_1_1.items()])
def test_a_released_path_still_has_its_names(path, names):
    module = import_module(f"akmlib.{path}")
    assert [name for name in names.split() if not hasattr(module, name)] == []
    assert not hasattr(module, "no_such_name")


def test_old_paths_work_as_the_first_import_and_unknown_ones_do_not():
    code = "from akmlib.exhibits import report; import akmlib.datasets as d; d.baseball_salaries"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    with pytest.raises(ModuleNotFoundError):
        import_module("akmlib.no_such_module")
