"""Names that a package loads on first use, so that `akmlib --help` need not wait for pandas."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def on_first_use(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """A `__getattr__` for `package`. `homes` lists the names that each module of it provides."""

    def load(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                return getattr(import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return load
