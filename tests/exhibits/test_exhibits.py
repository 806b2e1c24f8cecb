import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text

from akmlib import InputError, decompose
from akmlib.exhibits import STYLES, Exhibits, draw_network, new_figure
from akmlib.exhibits.output import format_cell
from akmlib.exhibits.text import for_latex, for_plot, for_spreadsheet
from akmlib.inference.methods import METHODS
from akmlib.paper import beside_printed, labelled, plots, printed, table_3, tuning_note
from akmlib.simulation import stand_in_sample, toy_panel


def test_plotting_leaves_the_user_s_settings_alone(tmp_path):
    with matplotlib.rc_context({"font.size": 17, "pdf.fonttype": 3}):
        matplotlib.get_backend()  # which is settled on first use
        before = matplotlib.rcParams.copy()
        figure = draw_network(toy_panel())
        Exhibits(tmp_path, note="Synthetic data.").figure("network", figure)
        assert matplotlib.rcParams == before
    assert {text.get_fontfamily()[0] for text in figure.findobj(Text)} == {"STIXGeneral"}
    assert b"/Type3" not in (tmp_path / "figures/network.pdf").read_bytes()


def test_every_method_has_a_look_of_its_own():
    assert set(STYLES) == {"truth", "independent_prior", "basic_model", *METHODS}
    for trait in ("label", "color", "linestyle", "marker"):
        assert len({getattr(style, trait) for style in STYLES.values()}) == len(STYLES)


def test_a_figure_is_written_with_the_same_bytes_twice(tmp_path):
    for folder in "ab":
        figure, (axes,) = new_figure()
        axes.set_title(for_plot(r"pay in $\nonsense$"))
        Exhibits(tmp_path / folder, note="Synthetic").figure("f", figure)
        assert [text.get_text() for text in figure.texts] == ["Synthetic"]
    for name in ("f.png", "f.pdf"):
        first, second = ((tmp_path / folder / "figures" / name).read_bytes() for folder in "ab")
        assert first == second
    assert b"CreationDate" not in first


def test_a_table_keeps_its_numbers_and_its_note(tmp_path):
    frame = pd.DataFrame({("a", "mean"): [-1 / 3, np.nan], ("a", "n"): [52_000_000, 7]}, [0.5, 2.0])
    table = Exhibits(tmp_path, note="Synthetic.").table("t", frame, "Shares.")
    back = pd.read_csv(tmp_path / "tables/t.csv", index_col=0)
    np.testing.assert_allclose(back[["a mean", "a n"]], frame, rtol=1e-7)
    assert list(back["note"]) == ["Synthetic."] * 2
    latex = (tmp_path / "tables/t.tex").read_text(encoding="utf-8")
    assert r"0.5 & $-$0.3333 & 52,000,000 \\" in latex
    assert r"\caption{Shares. Synthetic.}" in latex
    assert latex.count("{") == latex.count("}")
    assert "Synthetic." in table._repr_html_()


def test_a_csv_file_has_the_labels_that_readers_see(tmp_path):
    frame = labelled(pd.DataFrame({"share_2cov": [0.1, 0.2]}, ["kss", "kss_observation"]))
    table = Exhibits(tmp_path).table("t", frame)
    back = pd.read_csv(tmp_path / "tables/t.csv", index_col=0)
    assert back.to_dict() == {
        "Sorting share": {"KSS, leave-match-out": 0.1, "KSS, leave-observation-out": 0.2}
    }
    for text in (table._repr_html_(), (tmp_path / "tables/t.tex").read_text(encoding="utf-8")):
        assert "Sorting share" in text and "KSS, leave-match-out" in text
        assert "2 cov" not in text and "observation out" not in text
    assert STYLES["kss"].line["label"] == "KSS, leave-match-out"


def test_a_heading_is_centred_over_its_group_of_columns(tmp_path):
    frame = pd.DataFrame({("a", "mean"): [1], ("a", "sd"): [2], ("b", ""): [3]})
    page = Exhibits(tmp_path).table("t", frame)._repr_html_()
    assert re.findall(r'<th colspan="(\d)" style="text-align: center[^>]*>(\w)', page) == [
        ("2", "a")
    ]


def test_users_text_stays_text_in_every_part_of_a_table(tmp_path):
    text = r"=1+<script>\input{x}"
    frame = pd.DataFrame({text: [text]}, pd.Index([text], name=text))
    table = Exhibits(tmp_path).table("t", frame, text)
    assert "<script>" not in table._repr_html_()
    assert r"\input" not in table.to_latex()
    assert (tmp_path / "tables/t.csv").read_text(encoding="utf-8").count("'=1+") == 4
    assert frame.index.name == text


@settings(derandomize=True, max_examples=100)
@given(st.text(r"ab \{}&%$#_^~"))
def test_no_special_character_reaches_latex_bare(text):
    plain = re.sub(r"\\text[a-z]+\{\}|\\[{}&%$#_]", "?", for_latex(text))
    assert plain == re.sub(r"[^ab ]", "?", text)


@pytest.mark.parametrize("text", ["=5", "+1", "-1+1", "@SUM(A1)", " =A1", "\t1"])
def test_formulas_are_quoted(text):
    assert for_spreadsheet(text) == "'" + text


@pytest.mark.parametrize("text", ["-12", "-0.5", "007", "a=b", ""])
def test_other_text_is_not(text):
    assert for_spreadsheet(text) == text


def test_cells_show_small_and_large_numbers():
    values = [0.12344, -3.17241, 132.08, 11653.7, 3e-7, 0.0, None, True]
    shown = ["0.1234", "−3.1724", "132.08", "11,654", "3.0e−07", "0", "", "yes"]
    assert [format_cell(value) for value in values] == shown
    assert format_cell(-3e-7, fixed=True) == "0.0000"


def test_an_unwritable_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        Exhibits(tmp_path / "file").table("t", pd.Series([1.0]))


def test_printed_cells_stand_only_beside_their_own_design():
    runs = pd.DataFrame({"c": [1.0, 1.0, 3.0, 3.0], "firms": [10, 14, 5, 5]})
    table = beside_printed(runs, printed.TABLE_1[["firms"]])
    np.testing.assert_allclose(table["Firms p"], [12, 8**0.5, 3059, 5, 0, np.nan])


def test_the_printed_tables_agree_with_themselves():
    one = printed.TABLE_1
    np.testing.assert_allclose(one.observations / one.workers, one.worker_degree, atol=1e-4)
    np.testing.assert_allclose(one.observations / one.firms, one.firm_degree, atol=1e-4)
    two = printed.TABLE_2.drop("ols_debiased", level="method")
    correlation = two.share_2cov / 2 / np.sqrt(two.share_worker * two.share_firm)
    np.testing.assert_allclose(correlation, two.correlation, atol=3e-4)
    np.testing.assert_allclose(printed.TABLE_3.sum(axis=1), 1, atol=2.1e-3)


def test_small_bins_are_blank():
    effects = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 2)), None, ["ols", "ridge"])
    every, large = (
        plots.ridge_against_ols({"": effects}, least).axes[0].collections[0].get_array()
        for least in (1, 10)
    )
    assert every.sum() == 5000
    assert list(large) == list(every[every >= 10])


def test_a_method_is_drawn_at_its_median_where_it_is_defined():
    runs = pd.DataFrame({"method": "kss", "x": [0, 0, 0, 1], "y": [1, 2, 9, np.nan]})
    (line,) = plots.methods_against({"": runs}, "x", "", ["y"]).axes[0].lines
    assert line.get_xydata().tolist() == [[0, 2]]
    assert line.get_color() == STYLES["kss"].color


@pytest.mark.parametrize(("less_truth", "shift"), [(False, 0), (True, 0.25)])
def test_each_method_has_panels_of_its_own_on_one_scale(less_truth, shift):
    shares = {name: [0.5 * k, 1.0 * k, np.nan] for k, name in enumerate(printed.TABLE_3, start=1)}
    truth = {f"true_{name}": 0.25 for name in shares}
    runs = pd.DataFrame({"method": ["ols", "ridge", "kss"], "x": 0} | shares | truth)
    figure = plots.each_method_against(runs, "x", "", less_truth=less_truth)
    for k, (ols, ridge, undefined) in enumerate(np.reshape(figure.axes, (3, 3)), start=1):
        assert list(ols.lines[0].get_ydata()) == [0.5 * k - shift]
        assert list(ridge.lines[0].get_ydata()) == [1.0 * k - shift]
        assert len(undefined.lines[0].get_ydata()) == 0
        assert ols.get_ylim() == ridge.get_ylim()
        assert ols.get_ylabel().startswith("Error in") == less_truth


def test_the_hold_out_surface_marks_the_penalties_that_ridge_chooses():
    panel = stand_in_sample(0.02).panel
    (dot,) = plots.holdout_surface(panel, "").axes[0].lines
    tuned = decompose(panel, methods=["ridge"])[["lambda_worker", "lambda_firm"]]
    np.testing.assert_allclose(dot.get_xydata(), tuned)


def test_ridge_has_equal_axes_that_ols_does_not_stretch():
    effects = np.random.default_rng(0).uniform(-1, 1, (500, 3)) * [1, 20, 0.5]
    frame = pd.DataFrame(effects, columns=["truth", "ols", "ridge"])
    _, ols, ridge = plots.effects_against_truth({"": frame}, "effect").axes
    assert ridge.get_xlim() == ridge.get_ylim()
    assert 1 < ridge.get_ylim()[1] < 1.2 < 20 < ols.get_ylim()[1]


def test_unsettled_tunings_are_counted_among_ridge_fits_only():
    assert "In 1 of 2 ridge fits" in tuning_note(pd.DataFrame({"unsettled": [1, np.nan, 0]}))
    assert tuning_note(pd.DataFrame({"unsettled": [0, np.nan]})) == ""


def test_table_3_marks_a_ridge_row_whose_tuning_is_unsettled():
    # Each year undoes the last, so the best prediction is none: both penalties run to the limit.
    panel = toy_panel().with_outcome(np.repeat(np.arange(8) - 3.5, 2) * np.tile([1, -1], 8))
    table = table_3(decompose(panel, methods=["ols", "ridge"], sample="largest"), "toy")
    assert table["Penalties imprecise"].dropna().index.tolist() == [("toy", "Ridge")]
    assert "Penalties imprecise" not in table_3(decompose(panel, methods=["ols"]), "toy")
