"""Files arrive whole or not at all, and only akmlib's own are replaced."""

import io
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

from akmlib import InputError
from akmlib.cli import main
from akmlib.paper import save_spells
from akmlib.runtime import progress
from akmlib.runtime.staging import LOCK, RECORD, Destination, files_in, staged

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or links")


def write(folder, *names, text="new", fails=False):
    with Destination(folder, ["a", "b", "sub/c"]).staged() as stage:
        (stage / "sub").mkdir()
        for name in names:
            (stage / name).write_text(text)
        if fails:
            raise RuntimeError


@pytest.mark.parametrize("held_open", ["a", "b", "c", RECORD])
def test_a_file_that_cannot_be_moved_leaves_all_the_old_ones(tmp_path, monkeypatch, held_open):
    """On Windows a file that a reader has open can be appended to, but not renamed or replaced."""
    write(tmp_path, "a", "b", "sub/c", text="old")
    before = {name: (tmp_path / name).read_bytes() for name in files_in(tmp_path)}
    move = Path.replace

    def as_on_windows(path, target):
        if held_open in (path.name, target.name):
            raise PermissionError("in use")
        return move(path, target)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Close its files"):
        patch.setattr(Path, "replace", as_on_windows)
        write(tmp_path, "a", "b")
    assert {name: (tmp_path / name).read_bytes() for name in files_in(tmp_path)} == before
    write(tmp_path, "a", "b")
    assert files_in(tmp_path) == [RECORD, "a", "b"] and (tmp_path / "b").read_text() == "new"


def test_the_saved_sample_replaces_only_an_earlier_one(tmp_path):
    spells = pd.DataFrame({"worker": [1, 2], "firm": ["a", "b"], "year": 1995, "y": [0.1, 0.2]})
    path = tmp_path / "sample.parquet"
    spells.assign(y=[3.0, 4.0]).to_parquet(path)
    with pytest.raises(InputError, match="did not write"):
        save_spells(spells, path)
    assert pd.read_parquet(path).y.tolist() == [3, 4]
    path.unlink()
    save_spells(spells, path)
    save_spells(spells[:1], path)
    pd.testing.assert_frame_equal(pd.read_parquet(path), spells[:1])


def test_no_file_moves_unless_all_can(tmp_path):
    (tmp_path / "b").mkdir()
    with pytest.raises(InputError, match="Cannot write"), staged(tmp_path) as stage:
        for name in "abc":
            (stage / name).write_text("new")
    assert not files_in(tmp_path)


def test_a_set_is_replaced_as_a_whole_and_only_after_success(tmp_path):
    write(tmp_path, "a", "sub/c", text="old")
    (tmp_path / "sub/mine").write_text("mine")
    with pytest.raises(RuntimeError):
        write(tmp_path, "a", "b", fails=True)
    assert files_in(tmp_path) == [RECORD, "a", "sub/c", "sub/mine"]
    assert (tmp_path / "a").read_text() == "old"
    write(tmp_path, "a", "b")
    assert files_in(tmp_path) == [RECORD, "a", "b", "sub/mine"]
    assert (tmp_path / "a").read_text() == "new"


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    destination = Destination(tmp_path, ["a"])
    with pytest.raises(InputError, match="replace a,"), destination.staged() as stage:
        (stage / "a").write_text("new")
        (tmp_path / "a").write_text("mine")
    assert (files_in(tmp_path), (tmp_path / "a").read_text()) == (["a"], "mine")


@posix
def test_a_link_is_the_users_even_if_it_leads_nowhere(tmp_path):
    (tmp_path / "a").symlink_to(tmp_path / "nowhere")
    with pytest.raises(InputError, match="replace a,"):
        write(tmp_path, "a")


@posix
def test_sigterm_leaves_no_folder(tmp_path):
    script = (
        "import pathlib, signal, akmlib.runtime.staging as staging\n"
        "with staging.staged(pathlib.Path('new/out')) as stage:\n"
        "    (stage / 'a').write_text('half')\n"
        "    signal.raise_signal(signal.SIGTERM)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stderr) == (-signal.SIGTERM, b"")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_simulation_replaces_only_a_simulation(tmp_path, name):
    path = tmp_path / name
    read = pd.read_csv if name == "out.csv" else pd.read_parquet

    def simulate(seed):
        return main(f"simulate --c 2 --firms 100 --seed {seed} --out {path}".split())

    assert simulate(0) == 0
    first = read(path)
    assert simulate(1) == 0 and not read(path).equals(first)
    (first.to_csv if name == "out.csv" else first.to_parquet)(path, index=False)
    assert simulate(1) == 2
    pd.testing.assert_frame_equal(read(path), first)


def test_a_log_gets_a_few_plain_lines_and_a_terminal_a_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    monkeypatch.setattr(
        progress, "time", type("Clock", (), {"monotonic": iter(range(99)).__next__})
    )
    assert list(progress.progress(range(50), "Work")) == list(range(50))
    assert log.getvalue() == "".join(f"Work: {k} of 50 after {k} s\n" for k in (5, 10, 20, 40))
    log.isatty = lambda: True
    assert type(progress.progress(range(50), "Work")).__name__ == "tqdm"


def test_two_runs_at_once_leave_one_whole_set(tmp_path, monkeypatch):
    """The second run is let go once the first has moved a file in, and is waited for briefly."""
    move = Path.replace
    second = threading.Thread(target=write, args=(tmp_path, "a", "sub/c"), kwargs={"text": "two"})

    def interleaved(path, target):
        moved = move(path, target)
        if target.name == "a" and second.ident is None:
            second.start()
            second.join(0.3)
        return moved

    monkeypatch.setattr(Path, "replace", interleaved)
    write(tmp_path, "a", "b", text="one")
    second.join()
    files = {name: (tmp_path / name).read_text() for name in files_in(tmp_path) if name != RECORD}
    assert files == {"a": "two", "sub/c": "two"}
    assert Destination(tmp_path, []).foreign(files) == []


@posix
def test_the_lock_of_a_killed_run_is_taken_over(tmp_path):
    code = "import filelock, os, sys; lock = filelock.SoftFileLock(sys.argv[1]); lock.acquire()"
    subprocess.run([sys.executable, "-c", f"{code}; os._exit(0)", tmp_path / LOCK], check=True)
    assert (tmp_path / LOCK).exists()
    write(tmp_path, "a")
    assert files_in(tmp_path) == [RECORD, "a"]
