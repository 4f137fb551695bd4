"""Running one function over the parts of a job: here, or on the user's executor.

An executor cannot be told which worker gets a task. So a task only names the large objects that it
needs. A worker that lacks one says so, and the task is submitted again with the object enclosed.
It then falls to an idle worker, which is as a rule the one that asked.
"""

from __future__ import annotations

import contextlib
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, TypeAlias, TypeVar

from morfunc._base import worker
from morfunc._base.checks import describe, warn
from morfunc._base.threads import thread_map
from morfunc.errors import InputTypeError

R = TypeVar("R")

#: Parts that may be under way or waiting for their turn, which bounds memory.
_AHEAD = 1024
#: Attempts to reach every worker with the news that a job is over.
_ROUNDS = 5


class _Unsendable(Exception):
    """Something cannot be pickled or unpickled."""


class Job:
    """The use of an executor for one call, during which its workers keep what they were sent."""

    def __init__(self, pool: Executor) -> None:
        if isinstance(pool, type) or not hasattr(pool, "submit"):
            raise InputTypeError(
                f"pool must be an Executor, such as ProcessPoolExecutor(), got {describe(pool)}; "
                "an ipyparallel client gives one with client.executor()"
            )
        self._pool, self._name = pool, uuid.uuid4().hex
        self._numbers = itertools.count()
        #: The keys of the objects that outlast a map, by their identity.
        self._kept: dict[int, int] = {}
        self._objects: dict[int, Any] = {}
        self._parcels: dict[int, bytes] = {}
        #: For each worker that has answered: the last task that enclosed something for it.
        self._workers: dict[str, int] = {}
        self._threads: bool | None = None
        self._warned = False

    def close(self, patient: bool) -> None:
        """Have the workers free what they hold."""
        left = set(self._workers)
        with contextlib.suppress(RuntimeError):  # The pool is broken, or shut down.
            for _ in range(_ROUNDS):
                count = len(self._workers) if left else 0
                errands = [self._pool.submit(worker.release, self._name) for _ in range(count)]
                left = left - {errand.result() for errand in errands} if patient else set()

    def map(
        self, function: Callable[..., R], parts: Iterable[Any], kept: Sequence[Any], ahead: int
    ) -> Iterator[R]:
        if self._threads is None:
            self._threads = self._pool.submit(worker.process).result() == worker.process()
        for item in kept:
            self._objects[self._kept.setdefault(id(item), next(self._numbers))] = item
        keys = [next(self._numbers), *(self._kept[id(item)] for item in kept)]
        self._objects[keys[0]] = function
        source, begun = enumerate(parts), dict[int, Any]()
        try:
            yield from self._results(keys, source, begun, ahead)
        except _Unsendable as error:
            if not self._warned:
                warn(
                    "this work is done here and not in the pool, since the model or its vectors "
                    f"cannot be sent to another process: {error}"
                )
            self._warned = True
            rest = itertools.chain(begun.values(), (part for _, part in source))
            yield from (function(*kept, part) for part in rest)
        finally:
            del self._objects[keys[0]]
            self._parcels.pop(keys[0], None)

    def _results(
        self, keys: list[int], source: Iterator[tuple[int, Any]], begun: dict[int, Any], ahead: int
    ) -> Iterator[Any]:
        """Yield the results in order. `begun` holds the parts whose result has not gone out."""
        flying: dict[Future[Any], tuple[int, int]] = {}
        results: dict[int, Any] = {}

        def submit(index: int, enclosed: Sequence[int]) -> int:
            number = next(self._numbers)
            flying[self._submit(keys, begun[index], enclosed)] = index, number
            return number

        try:
            while True:
                # More than there are known workers, so that the others make themselves known.
                room = ahead if self._threads else 2 * len(self._workers) + 2
                room = min(room - len(flying), max(ahead, room) - len(begun))
                for index, part in itertools.islice(source, max(room, 0)):
                    begun[index] = part
                    # No worker can have a new function yet, so each gets it unasked.
                    submit(index, keys[:1] if index < len(self._workers) else ())
                if not flying:
                    return
                for future in sorted(wait(flying, None, FIRST_COMPLETED).done, key=flying.get):  # type: ignore[arg-type]
                    index, number = flying.pop(future)
                    if self._threads:
                        results[index] = future.result()
                        continue
                    name, outcome, value = future.result()
                    served = self._workers.setdefault(name, -1)
                    if outcome != "lacking":
                        results[index] = _unpacked(outcome, value)
                    elif number > served:
                        self._workers[name] = submit(index, value)
                    else:
                        submit(index, ())
                while (first := next(iter(begun), -1)) in results:
                    del begun[first]
                    yield results.pop(first)
        finally:
            for future in flying:
                _withdraw(future)

    def _submit(self, keys: list[int], part: Any, enclosed: Sequence[int]) -> Future[Any]:
        if self._threads:
            return self._pool.submit(worker.on_one_core, *map(self._objects.get, keys), part)
        for key in set(enclosed) - self._parcels.keys():
            self._parcels[key] = _pickled(self._objects[key])
        parcels = {key: self._parcels[key] for key in enclosed}
        task = worker.Task(self._name, keys, frozenset(self._objects), parcels, _pickled(part))
        return self._pool.submit(worker.perform, task)


Pool: TypeAlias = Executor | Job | None


@contextlib.contextmanager
def job_on(pool: Pool) -> Iterator[Job | None]:
    """Begin a job, unless there is no pool or this is part of a larger job."""
    if pool is None or isinstance(pool, Job):
        yield pool
        return
    job, finished = Job(pool), False
    try:
        yield job
        finished = True
    finally:
        job.close(patient=finished)


def run(
    function: Callable[..., R],
    parts: Iterable[Any],
    pool: Pool,
    *,
    kept: Sequence[Any] = (),
    threads: bool = False,
    ahead: int = _AHEAD,
) -> Iterator[R]:
    """Yield ``function(*kept, part)`` for each part, in order.

    A worker is sent the function once, and what is `kept` once in a whole job. Without a pool,
    threads are used only if they are said to be safe.
    """
    with job_on(pool) as job:
        if job is not None:
            yield from job.map(function, parts, kept, ahead)
        elif threads:
            yield from thread_map(lambda part: function(*kept, part), list(parts))
        else:
            yield from (function(*kept, part) for part in parts)


def _pickled(value: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)  # type: ignore[no-any-return]
    except Exception as error:
        raise _Unsendable(error) from error


def _unpacked(outcome: str, value: Any) -> Any:
    if outcome == "done":
        return pickle.loads(value)
    error = value.error()
    raise _Unsendable(error) if outcome == "unsendable" and isinstance(error, Exception) else error


def _withdraw(future: Future[Any]) -> None:
    # The futures of ipyparallel report an error if their result arrives after a `cancel`.
    if not hasattr(future, "abort"):
        future.cancel()
