"""Running one function over parts of a job: here, or on the user's executor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import TypeVar

from morfunc._base.checks import describe
from morfunc._base.threads import ordered_map, thread_map
from morfunc.errors import InputTypeError

T = TypeVar("T")
R = TypeVar("R")

#: Tasks handed to a pool at a time: enough for hundreds of workers, yet a bound on memory.
_WINDOW = 1024


def run(
    function: Callable[[T], R], parts: Sequence[T], pool: Executor | None, *, threads: bool = False
) -> Iterator[R]:
    """Yield the results in order. Without a pool, threads are used only if said to be safe."""
    if pool is None:
        return thread_map(function, parts) if threads else map(function, parts)
    if not hasattr(pool, "submit"):
        raise InputTypeError(f"pool must be a concurrent.futures.Executor, got {describe(pool)}")
    return ordered_map(function, parts, pool, _WINDOW)
