"""The batch runner, on tiny notebooks made here. test_packaging.py runs the real ones."""

import html
import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from akmlib import InputError
from akmlib.batch import reproduce as batch
from akmlib.batch.formulas import to_mathml
from akmlib.batch.reproduce import reproduce
from akmlib.batch.webpage import to_html
from akmlib.errors import NotebookError
from akmlib.runtime.staging import RECORD

pytestmark = pytest.mark.slow

PARAMETERS = """output_dir = "build"
jobs = -1
label = "x"
size = 10
rate = 0.5
log = False
grid = [1.0, 2.0]"""

WRITE_TABLE = """from pathlib import Path
Path(output_dir, "tables").mkdir()
Path(output_dir, "tables", "size.csv").write_text(str(size));"""

START_WORKERS = """import os, time
from pathlib import Path
from akmlib.runtime.parallel import compute_on, run_all
with compute_on(2):
    workers = run_all(lambda _: time.sleep(0.2) or os.getpid(), range(4), "")
Path("pids.part").write_text(str([os.getpid(), *workers]))
Path("pids.part").rename("pids.json")"""


@pytest.fixture
def make(tmp_path, monkeypatch):
    """Writes notebooks into a stand-in for the checkout, and works from another folder."""
    sources = tmp_path.resolve() / "checkout" / "notebooks"
    sources.mkdir(parents=True)
    (tmp_path / "my {project}").mkdir()
    monkeypatch.setattr(batch, "NOTEBOOKS", sources)
    monkeypatch.chdir(tmp_path / "my {project}")

    def write(name, *code):
        cells = [new_markdown_cell("# Título"), new_code_cell(PARAMETERS)]
        cells[1].metadata.tags = ["parameters"]
        cells += [new_code_cell(source) for source in code]
        notebook = new_notebook(cells=cells, metadata={"akmlib": {"quick": {"size": 2}}})
        nbformat.write(notebook, sources / f"{name}.ipynb")
        return sources / f"{name}.ipynb"

    return write


def files(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def assert_processes_end():
    pids = json.loads(Path("pids.json").read_text())
    assert len(set(pids)) > 1

    def running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while any(map(running, pids)):
        assert time.monotonic() < deadline, "The kernel or a worker outlived the run."
        time.sleep(0.1)


def test_full_run_refreshes_the_checkout_and_a_second_changes_nothing(make, monkeypatch, capsys):
    noisy = "import sys\nprint(1, flush=True)\nprint('a bar', file=sys.stderr)\nprint(2)\nobject()"
    source = make("01_first", WRITE_TABLE, noisy)
    monkeypatch.chdir(source.parent.parent)
    reproduce(jobs=1)
    first = files(".")
    reproduce(jobs=2)

    assert files(".") == first
    assert set(first) == {"notebooks/01_first.ipynb", "html/01_first.html", "tables/size.csv"}
    assert first["tables/size.csv"] == b"10"
    assert "a bar" in capsys.readouterr().err
    executed = nbformat.read(source, 4)
    nbformat.validate(executed)
    assert [cell.source for cell in executed.cells[1:]] == [PARAMETERS, WRITE_TABLE, noisy]
    printed, result = executed.cells[-1].outputs
    assert (printed.text, result.execution_count) == ("1\n2\n", 3)


def test_values_take_the_type_of_the_default_and_text_stays_text(make):
    text = "007\"; raise SystemExit #'\\\n{size} é <script>"
    dump = "import json\njson.dump([label, size, rate, log, grid, jobs], open('seen.json', 'w'))"
    source = make("01_first", dump)
    before = source.read_bytes()
    typed = {"label": text, "size": "007", "rate": "1", "log": "True", "grid": "3, 4.5"}
    assert reproduce(parameters=typed, jobs=1) == Path("build/custom")

    assert Path("seen.json").read_text() == json.dumps([text, 7, 1.0, True, [3.0, 4.5], 1])
    assert source.read_bytes() == before
    page = Path("build/custom/html/01_first.html").read_text(encoding="utf-8")
    assert "Parameters of this run" in page
    assert "<script>" not in page and "staging" not in page


def test_quick_run_uses_our_python_in_the_users_folder(make, tmp_path, monkeypatch):
    spec = tmp_path / "jupyter" / "kernels" / "python3" / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["no-such-python"], "display_name": "", "language": ""}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    Path("mine.txt").write_text("mine")
    Path("tqdm.py").write_text("raise ImportError('a script of the user')")
    show = "import sys, tqdm\nprint(sys.executable, open('mine.txt').read(), repr(label))"
    make("01_first", WRITE_TABLE, show)
    make("02_second", "1 / 0")
    reproduce(["1"], profile="quick", parameters={"label": "007"})

    assert Path("build/quick/tables/size.csv").read_text() == "2"
    executed = nbformat.read("build/quick/notebooks/01_first.ipynb", 4)
    assert executed.cells[-1].outputs[0].text == f"{sys.executable} mine '007'\n"


@pytest.mark.parametrize(
    "options, message",
    [
        ({"numbers": [9]}, "no notebook 09.*01_first"),
        ({"profile": "fast"}, "full or quick"),
        ({"parameters": {"sise": "3"}}, "Did you mean 'size'"),
        ({"parameters": {"size": "2.5"}}, "size of 01_first cannot be '2.5'"),
        ({"parameters": {"log": "maybe"}}, "its default, False"),
        ({"parameters": {"grid": "[1, exit()]"}}, "grid of 01_first"),
        ({"parameters": {"output_dir": "."}}, "--out"),
        ({"scheduler": "anywhere"}, "Leave out --scheduler"),
        ({"jobs": 0}, "number of jobs"),
        ({"profile": "quick", "out": "../checkout"}, "overwrite the committed"),
        ({"parameters": {"size": "3"}, "out": "../checkout/"}, "overwrite the committed"),
        ({"out": "../checkout/notebooks/01_first.ipynb"}, "Cannot write"),
    ],
)
def test_bad_options_are_refused_before_anything_runs(make, options, message):
    make("01_first", "open('ran', 'w')")
    with pytest.raises(InputError, match=message):
        reproduce(**options)
    assert not files(".")


@pytest.mark.parametrize(
    "code, cause",
    [("1 / 0", "ZeroDivisionError"), ("raise SystemExit(0)", "SystemExit")],
)
def test_failed_cell_is_named_and_earlier_results_stay_whole(make, code, cause):
    make("01_first", WRITE_TABLE, code)
    Path("tables").mkdir()
    Path("tables/size.csv").write_text("earlier")
    with pytest.raises(NotebookError, match=f"01_first.ipynb failed in cell 4 .*{cause}"):
        reproduce()
    assert files(".") == {"tables/size.csv": b"earlier"}


def test_input_error_in_a_notebook_comes_back_with_its_message_alone(make):
    make("01_first", "from akmlib.errors import InputError\nraise InputError('No movers. Add.')")
    with pytest.raises(InputError, match=r"^No movers\. Add\.$"):
        reproduce()


def test_workers_end_quietly_with_the_notebook(make, capfd):
    make("01_first", START_WORKERS)
    reproduce()
    assert_processes_end()
    assert "leaked" not in capfd.readouterr().err


def test_dead_kernel_is_named_and_its_workers_end(make):
    make("01_first", WRITE_TABLE)
    make("02_second", "size = 99", WRITE_TABLE, START_WORKERS, "os._exit(1)")
    with pytest.raises(NotebookError, match="02_second.ipynb failed in cell 6 .*kernel died"):
        reproduce(out="out")
    assert set(files("out")) == {
        RECORD,
        "notebooks/01_first.ipynb",
        "html/01_first.html",
        "tables/size.csv",
    }
    assert Path("out/tables/size.csv").read_text() == "10"
    assert_processes_end()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process.")
@pytest.mark.parametrize("stop, code", [(signal.SIGINT, 130), (signal.SIGTERM, -signal.SIGTERM)])
def test_a_signal_stops_the_kernel_and_its_workers(make, stop, code):
    busy = "with compute_on(2):\n    run_all(time.sleep, [600, 600], '')"
    source = make("01_first", WRITE_TABLE, f"{START_WORKERS}\n{busy}")
    script = (
        "import pathlib, signal, sys, akmlib.batch.reproduce as batch\n"
        "batch.compile_kernels = lambda: None\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "batch.NOTEBOOKS = pathlib.Path(sys.argv[1])\n"
        "try: batch.reproduce(out='out')\n"
        "except KeyboardInterrupt: sys.exit(130)"
    )
    run = subprocess.Popen([sys.executable, "-c", script, source.parent], stderr=subprocess.PIPE)
    while not Path("pids.json").exists() and run.poll() is None:
        time.sleep(0.1)
    run.send_signal(stop)
    _, stderr = run.communicate(timeout=120)

    assert run.returncode == code
    assert b"Traceback" not in stderr and b"Task was destroyed" not in stderr
    assert not Path("out").exists()
    assert_processes_end()


def test_an_older_run_is_replaced_but_an_edited_notebook_is_kept(make, capsys):
    copy = Path("notebooks/01_first.ipynb")
    for version in ("'old'", "'new'"):
        make("01_first", version)
        reproduce()
    notebook = nbformat.read(copy, 4)
    assert notebook.cells[-1].source == "'new'"

    notebook.cells[-1].source = "'mine'"
    nbformat.write(notebook, copy)
    reproduce()
    assert nbformat.read(copy, 4).cells[-1].source == "'mine'"
    assert "has your edits" in capsys.readouterr().err


def test_a_users_table_is_kept_and_a_log_gets_no_bar(make, capsys):
    watched = "from akmlib.runtime.progress import is_watched\nassert not is_watched()"
    make("01_first", WRITE_TABLE, watched)
    Path("tables").mkdir()
    Path("tables/size.csv").write_text("mine")
    reproduce()
    assert files("tables") == {"size.csv": b"mine", "size_akmlib.csv": b"10"}
    log = capsys.readouterr().err
    assert "size.csv is yours" in log and "\r" not in log


def test_a_users_start_up_files_do_not_run(make, tmp_path, monkeypatch):
    startup = tmp_path / "ipython/profile_default/startup"
    startup.mkdir(parents=True)
    (startup / "00.py").write_text("injected = 1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("PYTHONSTARTUP", str(startup / "00.py"))
    make("01_first", "print('clean', 'injected' not in dir())")
    reproduce(out="out")
    assert "clean True" in Path("out/notebooks/01_first.ipynb").read_text()


def test_page_holds_its_formulas_and_can_hide_the_code():
    prose = r"See [next](02_next.ipynb): $a < \lambda$ and $$\frac{1}{2}$$ or $<x^$"
    notebook = new_notebook(cells=[new_markdown_cell(prose), new_code_cell("secret_name")])
    page = to_html(notebook, "<b>")
    assert page.count("<math") == 2 and "<mfrac>" in page and "$" not in page
    assert "<code>&lt;x^</code>" in page
    assert 'href="02_next.html"' in page and "<title>&lt;b&gt;</title>" in page
    assert "<script" not in page and "secret_name" in page


@pytest.mark.parametrize(
    ("latex", "letters"),
    [
        (r"\mathfrak{Ab} \mathfrak C", "𝔄𝔟ℭ"),
        (r"\mathbb E \mathbb R \mathbf 1", "𝔼ℝ𝟏"),
        (r"\mathcal N \mathcal L \boldsymbol\mu", "𝒩ℒ𝝁"),
    ],
)
def test_styled_letters_are_characters_of_their_own(latex, letters):
    assert html.unescape(re.sub("<[^>]*>", "", to_mathml(latex, "inline"))) == letters


def test_page_folds_only_the_code_that_is_tagged():
    tagged = new_code_cell("plumbing", metadata={"tags": ["hide-input"]})
    page = to_html(new_notebook(cells=[tagged, new_code_cell("story")]), "")
    [folded] = re.findall("<details.*?</details>", page, re.DOTALL)
    assert "plumbing" in folded and "story" in page and "story" not in folded
