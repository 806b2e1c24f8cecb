"""Kernels run wherever their compiled code can or cannot be kept."""

from pathlib import Path

from akmlib.runtime import compiled


def double(x):
    return 2 * x


def test_a_kernel_runs_when_no_folder_can_be_written(monkeypatch):
    def denied(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "open", denied)
    monkeypatch.setattr(compiled, "_cache_folder", compiled._cache_folder.__wrapped__)
    kernel = compiled.kernel(double)
    monkeypatch.undo()
    assert kernel(21) == 42 and kernel.stats.cache_path is None


def test_a_kernel_is_kept_in_the_folder_that_the_user_names(monkeypatch, tmp_path):
    monkeypatch.setattr(compiled.numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiled, "_cache_folder", compiled._cache_folder.__wrapped__)
    assert compiled.kernel(double)(21) == 42 and list(tmp_path.rglob("*.nbi"))


def test_a_damaged_cache_or_a_full_disk_only_costs_compiling(monkeypatch, tmp_path):
    monkeypatch.setattr(compiled, "_cache_folder", lambda: str(tmp_path))
    compiled.kernel(double)(1)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert compiled.kernel(double)(21) == 42 and index.stat().st_size

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(compiled.FunctionCache, "save_overload", full)
    assert compiled.kernel(double)(1.5) == 3


def test_a_kernel_runs_with_numba_switched_off(monkeypatch):
    monkeypatch.setattr(compiled.numba.config, "DISABLE_JIT", True)
    assert compiled.kernel(double)(21) == 42
