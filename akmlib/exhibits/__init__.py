"""Results to figures and tables. Plot functions return figures; `Exhibits` writes them."""

from akmlib.exhibits.output import Exhibits

__all__ = ["Exhibits"]
