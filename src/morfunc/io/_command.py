"""`CommandModel`: a solver that is a program, driven through files."""

from __future__ import annotations

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from morfunc._base.checks import Array, as_count, as_finite, as_tolerance, describe
from morfunc._base.files import PathLike, as_path
from morfunc._base.record import Record, cached, record
from morfunc.errors import InputError, InputTypeError, MissingFileError, MorfuncError, SolverError
from morfunc.io._cells import Decimal, as_decimal
from morfunc.io._fields import SUFFIXES, read_fields
from morfunc.io._formats import Request, as_format
from morfunc.io._program import execute
from morfunc.io._read import read_result
from morfunc.io._text import decode
from morfunc.operators.base import annotate_failure
from morfunc.parameters.expressions import Parameter
from morfunc.parameters.samples import Mu
from morfunc.parameters.space import ParameterSpace, as_parameter_space
from morfunc.vectors.array import Vectors, vectors
from morfunc.vectors.numpy_space import NumpySpace

#: The bytes that an error shows of the end of what the program printed on each stream.
_TAIL = 2000


@record
class CommandModel(Record):
    """A black box that runs a program for each `mu`, and reads the file that it writes.

    Each run has a new, empty working folder, which is removed afterwards. It holds
    ``parameters.json``, with a list of values for each name. No shell sees the command. The
    program is killed, with all that it has started, on Ctrl-C, when the call that needs it fails,
    and when this process is killed.

    Parameters
    ----------
    command
        The program and its arguments. ``"{k[0]}"`` within one stands for that component, and
        ``"{k}"`` for a scalar; an argument that is just ``"{k}"`` becomes one per component.
        Arguments that name existing files are made absolute.
    parameters
        What the solution depends on.
    dim
        The length of a solution.
    result
        The file with the solution, in a format of `read_matrix`: a vector, or one per column.
    field
        The name of the solution, if `result` is a file of `read_fields`, such as ``"u.vtu"``.
    outputs
        A file with outputs, if the program writes one; the model then has `output`.
    timeout
        Seconds after which the program, and all that it has started, is killed.
    decimal, format
        As in `read_matrix`, for a result that has several readings of the right length.

    Raises
    ------
    SolverError
        From `solve`, with the end of what the program printed.

    Examples
    --------
    >>> import sys
    >>> import morfunc as mf
    >>> script = "import sys; print(2 * float(sys.argv[1]), 1, file=open('u.txt', 'w'))"
    >>> command = [sys.executable, "-c", script, "{k}"]
    >>> model = mf.io.CommandModel(command, mf.Parameter("k", 0, 9), 2, result="u.txt", timeout=60)
    >>> model.solve(3).to_numpy().ravel()
    array([6., 1.])
    """

    command: tuple[str, ...]
    parameters: ParameterSpace
    dim: int
    result: str
    outputs: str | None
    timeout: float | None
    decimal: Decimal
    format: str | None
    field: str | None

    def __init__(
        self,
        command: Sequence[PathLike],
        parameters: Parameter | Iterable[Parameter],
        dim: int,
        *,
        result: str,
        outputs: str | None = None,
        timeout: float | None = None,
        decimal: Decimal = None,
        format: str | None = None,
        field: str | None = None,
    ) -> None:
        if not isinstance(command, list | tuple) or not command:
            raise InputTypeError(
                f"command must be a list such as ['solver', '--k', '{{k}}'], since no shell splits "
                f"it; got {describe(command)}"
            )
        if timeout is not None and not as_tolerance(timeout, "timeout"):
            raise InputError("timeout must be positive, or None")
        written = [os.fspath(as_path(name, "result")) for name in (result, outputs or result)]
        if any(os.path.isabs(name) or ".." in Path(name).parts for name in written):
            raise InputError(f"the program must write inside its working folder, not to {written}")
        if not isinstance(field, str | None):
            raise InputTypeError(f"field must be a name or None, got {describe(field)}")
        name, *rest = (a if isinstance(a, str) else str(as_path(a, "an argument")) for a in command)
        if (program := shutil.which(name)) is None:
            raise MissingFileError(f"there is no program {name!r} that may be run, here or on PATH")
        rest = [os.path.abspath(a) if os.path.isfile(a) and a not in written else a for a in rest]
        self._set(
            command=(os.path.abspath(program), *rest),
            parameters=as_parameter_space(parameters),
            dim=as_count(dim, "dim"),
            result=written[0],
            outputs=outputs and written[1],
            timeout=timeout,
            decimal=as_decimal(decimal),
            format=as_format(format),
            field=field,
        )
        self._arguments(self.parameters.grid(1)[0])  # A wrong index is an error now, not later.
        self._add_abilities()

    def _add_abilities(self) -> None:
        if self.outputs:
            self._set(output=self._output)

    @cached
    def space(self) -> NumpySpace:
        """The space of the solutions."""
        return NumpySpace(self.dim)

    def solve(self, mu: Any = None) -> Vectors:
        """Run the program, and return the vectors in its result."""
        mu = self.parameters.parse(mu)
        with annotate_failure(mu):
            u = self._run(mu, self.result, self.dim)
            if self.dim not in (len(u), u.size if len(u) == 1 else None):
                raise SolverError(f"{self.result} must have {self.dim} rows, got shape {u.shape}")
            return vectors(u if len(u) == self.dim else u.T)

    def _output(self, mu: Any = None) -> Array:
        mu = self.parameters.parse(mu)
        with annotate_failure(mu):
            y = self._run(mu, str(self.outputs))
        return y.ravel() if 1 in y.shape else y

    def _identity(self) -> list[Any]:
        """What the solutions depend on: the files that the command names are part of it."""
        told = (self.decimal, self.format, self.field and ("field", self.field))
        files = [Path(part) for part in self.command if os.path.isfile(part)]
        return [self.command, self.parameters, self.dim, self.result, files, *filter(None, told)]

    def _arguments(self, mu: Mu) -> list[str]:
        def value(found: re.Match[str]) -> str:
            if found[1] not in self.parameters:
                return found[0]
            values = mu[found[1]].tolist()
            if int(found[2] or 0) >= len(values) or (not found[2] and len(values) > 1):
                raise InputError(f"{found[0]} names no single one of {len(values)} components")
            return repr(values[int(found[2] or 0)])

        arguments = [self.command[0]]
        for part in self.command[1:]:
            if part[:1] + part[-1:] == "{}" and part[1:-1] in self.parameters:
                arguments += map(repr, mu[part[1:-1]].tolist())
            else:
                arguments.append(re.sub(r"\{([^{}\[]+)(?:\[(\d+)\])?\}", value, part))
        return arguments

    def _run(self, mu: Mu, name: str, length: int | None = None) -> Array:
        with tempfile.TemporaryDirectory(prefix="morfunc-") as temporary:
            logs = [Path(temporary, stream) for stream in ("stdout", "stderr")]
            folder = Path(temporary, "run")
            folder.mkdir()
            values = {key: value.tolist() for key, value in mu.items()}
            (folder / "parameters.json").write_text(json.dumps(values))
            problem = execute(self._arguments(mu), folder, logs, self.timeout)
            if problem is None and not (folder / name).is_file():
                written = describe(sorted(os.listdir(folder)))
                problem = f"wrote no {name}; its folder holds {written}"
            if problem is None:
                try:
                    if length is not None and self.field is not None:
                        return np.asarray(read_fields(folder / name, self.field).vectors)
                    if length is not None and Path(name).suffix.lower() in SUFFIXES:
                        raise InputError(f"pass field= to say which field of {name} is wanted")
                    request = Request(self.format if length else None, self.decimal)
                    return as_finite(read_result(folder / name, request, length), name)
                except MorfuncError as error:
                    problem = f"wrote a result that is of no use: {error}"
            printed = "".join(f"\n--- {log.name} ---\n{t}" for log in logs if (t := _tail(log)))
            raise SolverError(f"{Path(self.command[0]).name} {problem}{printed}")


def _tail(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL, 0))
        return decode(file.read()).strip()
