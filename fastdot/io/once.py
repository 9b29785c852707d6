"""Parsing each file once, however many wavelengths and questions a run has for it."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Parsed = TypeVar("Parsed")

_KEPT: ContextVar[dict[Any, Any] | None] = ContextVar("parsed", default=None)


@contextmanager
def parsing_once(kept: dict[Any, Any] | None = None) -> Iterator[None]:
    """Within the block, files are taken not to change. What is parsed goes into `kept`, or lasts to the block's end."""
    outer = _KEPT.get()
    token = _KEPT.set(next((each for each in (kept, outer) if each is not None), {}))
    try:
        yield
    finally:
        _KEPT.reset(token)


def once(parse: Callable[Arguments, Parsed]) -> Callable[Arguments, Parsed]:
    """For a step whose answer follows from its arguments and the files, and is not changed by whoever gets it."""

    @wraps(parse)
    def remembered(*arguments: Arguments.args, **options: Arguments.kwargs) -> Parsed:
        kept, given = _KEPT.get(), (*arguments, *options.values())
        if kept is None or not all(isinstance(each, Hashable) for each in given):
            return parse(*arguments, **options)
        key = parse, arguments, frozenset(options.items())
        if key not in kept:
            kept[key] = parse(*arguments, **options)
        return kept[key]

    return remembered
