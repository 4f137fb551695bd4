"""An exception on its way from one process to another."""

from __future__ import annotations

import contextlib
import pickle
import traceback

from morfunc.errors import ParallelError


class Failure:
    """It always pickles, even if the exception does not."""

    def __init__(self, error: BaseException, place: str) -> None:
        import cloudpickle

        self.report = f"Raised {place}:\n{''.join(traceback.format_exception(error)).rstrip()}"
        self._summary = f"{type(error).__name__} {place}: {error}"
        self._pickled = b""
        with contextlib.suppress(Exception):
            self._pickled = cloudpickle.dumps(error)

    def error(self) -> BaseException:
        """Return the exception, with a note that holds its place and its traceback."""
        try:
            error: BaseException = pickle.loads(self._pickled)
        except Exception:
            error = ParallelError(self._summary)
        error.add_note(self.report)
        return error
