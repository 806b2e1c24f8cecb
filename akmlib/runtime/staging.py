"""Write a set of files whole or not at all, and never over a file that akmlib did not write."""

import hashlib
import json
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from akmlib.errors import InputError

RECORD = ".akmlib-files.json"
LOCK = ".akmlib-lock"
PATIENCE = 120  # seconds. Another run holds the lock only while its files move in.


@dataclass(frozen=True)
class Destination:
    """A folder that akmlib shares with its user. `RECORD` has the checksums of akmlib's files.

    `names` are all the files that one kind of run may write. A run replaces them as a set, so
    that no earlier file passes as part of it.
    """

    folder: Path
    names: Sequence[str]

    def recorded(self) -> dict[str, str]:
        try:
            return dict(json.loads((self.folder / RECORD).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def foreign(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that exist, and that somebody else wrote or has changed."""
        recorded = self.recorded()

        def is_ours(name: str, path: Path) -> bool:
            with suppress(OSError, ValueError):  # what cannot be read is not known to be ours
                if path.is_file() and not path.is_symlink():
                    return _checksum(path) == recorded.get(name)
            return False

        paths = {name: self.folder / name for name in names}
        return [n for n, path in paths.items() if os.path.lexists(path) and not is_ours(n, path)]

    def check(self) -> None:
        """Refuse now what would be refused after the work. This leaves nothing behind."""
        require_writable(self.folder)
        if self.folder.is_dir():
            with _locked(self.folder):
                self._require_ours()

    def _require_ours(self) -> None:
        if foreign := self.foreign(self.names):
            listed = ", ".join(foreign[:4])
            if len(foreign) > 4:
                listed += " and more"
            raise InputError(
                f"Cannot write in {self.folder}: that would replace {listed}, which akmlib did not "
                "write, or which changed since. Choose another folder, or move what is in the way."
            )

    @contextmanager
    def staged(self) -> Iterator[Path]:
        self.check()
        with staged(self.folder, self.names, self._record) as stage:
            yield stage

    def _record(self, stage: Path) -> None:
        self._require_ours()  # The work may have taken hours.
        record = {k: v for k, v in self.recorded().items() if k not in self.names}
        record |= {name: _checksum(stage / name) for name in files_in(stage)}
        text = json.dumps(record, indent=1, sort_keys=True) + "\n"
        (stage / RECORD).write_text(text, encoding="utf-8", newline="\n")


@contextmanager
def staged(
    out: Path, outdated: Iterable[str] = (), finish: Callable[[Path], None] = lambda stage: None
) -> Iterator[Path]:
    """A folder to write in, whose files move into `out` only if the block succeeds.

    Then any `outdated` file that has no successor is deleted. `out` is locked for that, and for the
    call of `finish` just before, so that two runs cannot leave a mix of their files.
    """
    stage = out.absolute() / f".staging-{secrets.token_hex(4)}"
    with _orderly_termination() as interruptible, ExitStack() as cleanup:
        try:
            cleanup.callback(_remove_empty, [p for p in stage.parents if not p.exists()])
            cleanup.callback(shutil.rmtree, stage, ignore_errors=True)
            stage.mkdir(parents=True)
            yield stage
            cleanup.enter_context(_locked(out))
            finish(stage)
            interruptible.clear()
            names = files_in(stage)
            gone = [out / name for name in outdated if name not in names]
            # Find a file that is locked, as Excel locks an open table, before the first one moves.
            for target in filter(Path.exists, [*gone, *(out / name for name in names)]):
                target.open("ab").close()
            # A subfolder may be on another disk, and os.replace works only within one.
            drafts = {out / n: (out / n).with_name(f"{stage.name}-{Path(n).name}") for n in names}
            for name, draft in zip(names, drafts.values(), strict=True):
                draft.parent.mkdir(parents=True, exist_ok=True)
                cleanup.callback(draft.unlink, missing_ok=True)
                shutil.move(stage / name, draft)
            _swap(drafts, gone, stage.name)
        except OSError as error:
            raise InputError(
                f"Cannot write in {out} ({error}). Close its files, or choose another folder."
            ) from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """By a file that exists only meanwhile, which works on a network's shared drive too."""
    from filelock import SoftFileLock, Timeout

    try:
        lock = SoftFileLock(folder / LOCK).acquire(PATIENCE)
    except Timeout:
        raise InputError(
            f"Another run is writing in {folder}. If there is none, delete {LOCK} there."
        ) from None
    with lock:
        yield


def _swap(drafts: dict[Path, Path], gone: list[Path], prefix: str) -> None:
    """Put every draft in its place, or none. Windows will not move a file that anybody has open."""
    old = {p: p.with_name(f"{prefix}-old-{p.name}") for p in (*drafts, *gone) if os.path.lexists(p)}
    with ExitStack() as undo:
        for target, aside in old.items():
            target.replace(aside)
            undo.callback(aside.replace, target)
        for target, draft in drafts.items():
            draft.replace(target)
            undo.callback(target.replace, draft)
        undo.pop_all()
    for aside in old.values():
        with suppress(OSError):
            aside.unlink()


def write_file(path: Path, content: bytes) -> None:
    """All of it or nothing, making its folder if need be."""
    draft = path.with_name(path.name + ".part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that you can write to."
        ) from error


def files_in(folder: Path) -> list[str]:
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def require_writable(folder: Path) -> None:
    """Probe with a plain open: on Windows, `tempfile` retries a denied folder almost for ever."""
    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        probe = nearest / f".staging-{secrets.token_hex(4)}"
        probe.open("xb").close()
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write in {folder} ({error.strerror}). Choose another.") from error


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _remove_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _orderly_termination() -> Iterator[threading.Event]:
    """Let SIGTERM and SIGHUP unwind the block as Ctrl-C does, and only then end the process.

    Once the event is cleared, they wait for the block to finish.
    """
    interruptible, received = threading.Event(), []
    interruptible.set()

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        if interruptible.is_set():
            interruptible.clear()
            raise KeyboardInterrupt

    try:
        with ExitStack() as handlers:
            for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
                if signal.getsignal(number) == signal.SIG_DFL:
                    with suppress(ValueError):  # only the main thread may handle signals
                        handlers.callback(signal.signal, number, signal.signal(number, stop))
            yield interruptible
    finally:
        if received:
            signal.raise_signal(received[0])
