"""The type of each argument, checked where it enters the library.

A notebook's parameter arrives as whatever papermill made of it, and to Python the text "false" is
true. So every public function holds its arguments to its own annotations.
"""

import inspect
from collections.abc import Callable, Sized
from functools import wraps
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin

from akmlib.errors import InputError

Entry = TypeVar("Entry", bound=Callable)

IN_WORDS = {bool: "True or False", int: "a whole number", float: "a number", str: "text"}
BY_NAME = (
    "A column cannot be passed in place of its name, since nothing shows that its rows are in the "
    "panel's order. Add it to the data before you build the panel, and give its name."
)


def checked(entry: Entry) -> Entry:
    """A function or a class that refuses an argument of another type than it declares."""
    if isinstance(entry, type):
        entry.__init__ = checked(entry.__init__)  # type: ignore[misc]
        return cast(Entry, entry)
    signature = inspect.signature(entry)

    @wraps(entry)
    def with_check(*arguments: Any, **options: Any) -> Any:
        for name, value in signature.bind(*arguments, **options).arguments.items():
            declared = signature.parameters[name].annotation
            if not _is_of(value, declared):
                raise InputError(_problem(name, value, declared))
        return entry(*arguments, **options)

    return cast(Entry, with_check)


def _is_of(value: Any, declared: Any) -> bool:
    origin = get_origin(declared) or declared
    is_switch = type(value).__name__ == "bool"  # numpy's too
    if origin in (Union, UnionType):
        return any(_is_of(value, each) for each in get_args(declared))
    if declared is bool:
        return is_switch or (isinstance(value, Integral) and value in (0, 1))
    if declared in (int, float):
        return isinstance(value, Integral if declared is int else Real) and not is_switch
    if origin in (Any, inspect.Parameter.empty) or not isinstance(origin, type):
        return True
    if isinstance(value, list | tuple | set) and len(items := get_args(declared)) == 1:
        return isinstance(value, origin) and all(_is_of(each, items[0]) for each in value)
    return isinstance(value, origin)


def _in_words(declared: Any) -> str:
    origin = get_origin(declared) or declared
    if origin in (Union, UnionType):
        choices = (_in_words(each) for each in get_args(declared) if each is not NoneType)
        return ", or ".join(dict.fromkeys(choices))
    name = {"Hashable": "column's name", "Iterable": "list", "Sequence": "list", "Mapping": "dict"}
    return IN_WORDS.get(origin) or f"a {name.get(origin.__name__, origin.__name__)}"


def _problem(name: str, value: Any, declared: Any) -> str:
    is_plain = isinstance(value, str | Real | NoneType)
    shown = repr(value) if is_plain else f"of the type {type(value).__name__}"
    problem = f"{name} is {shown}. Give {_in_words(declared)}."
    is_column = isinstance(value, Sized) and not is_plain
    return f"{problem} {BY_NAME}" if is_column and _is_of("", declared) else problem
