"""From a model to a tree for JSON and some arrays."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from morfunc._base.checks import Array, NotFinite, describe
from morfunc.io._schema import BUILT_IN, GETTERS, KINDS
from morfunc.operators.base import apply, parameters_of
from morfunc.operators.fixed import restricted
from morfunc.operators.interpolated import Restriction
from morfunc.parameters.samples import Mu
from morfunc.parameters.times import until
from morfunc.protocols import Operator
from morfunc.vectors.array import VectorArray, Vectors, vectors
from morfunc.vectors.numpy_space import NumpySpace

_NAMES = {kind.cls: name for name, kind in KINDS.items()}


class Encoder:
    def __init__(self, external: Mapping[str, Any]) -> None:
        self.arrays: dict[str, Array] = {}
        #: What cannot be stored, by identity: how to tell the user of it.
        self.missing: dict[int, str] = {}
        #: The names of the external objects that occur, with a description of each.
        self.used: dict[str, str] = {}
        self._external = external
        self._numbers: dict[int, str] = {}

    def encode(self, value: Any, where: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple | list):
            return [self.encode(item, f"{where}[{i}]") for i, item in enumerate(value)]
        for kind, table in (("external", self._external), ("built in", BUILT_IN)):
            for name, candidate in table.items():
                # A bound method is made anew whenever it is looked up.
                if candidate is value or (hasattr(value, "__func__") and value == candidate):
                    if table is self._external:
                        self.used[name] = _label(value)
                    return {"type": kind, "name": name}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            name = self._numbers.setdefault(id(value), str(len(self.arrays)))
            self.arrays[name] = value
            return {"type": "array", "name": name}
        if type(value) not in _NAMES:
            self.missing.setdefault(id(value), f"{_label(value)}, at {where}")
            return None
        return self._node(value, where)

    def _node(self, value: Any, where: str) -> dict[str, Any]:
        name = _NAMES[type(value)]
        parts = {key: _part(value, name, key) for key in KINDS[name].keys}
        if isinstance(value, VectorArray) and not self._storable(value.space):
            parts["space"] = NumpySpace(value.space.dim)
        if isinstance(value, Restriction) and not self._storable(value.operator):
            whole = next((op for op in self._external.values() if _yields(op, value)), None)
            parts |= {} if whole is None else {"operator": None, "of": whole}
        return {"type": name} | {k: self.encode(v, f"{where}.{k}") for k, v in parts.items()}

    def _storable(self, value: Any) -> bool:
        trial = Encoder(self._external)
        trial.encode(value, "")
        return not trial.missing


def _part(value: Any, name: str, key: str) -> Any:
    if (name, key) in GETTERS:
        return GETTERS[name, key](value)
    fields = attrs.fields_dict(type(value)) if attrs.has(type(value)) else {}
    return getattr(value, f"_{key}" if f"_{key}" in fields else key)


def _yields(whole: Any, restriction: Restriction) -> bool:
    """Tell whether restricting an operator gives one that acts like this restriction."""
    with contextlib.suppress(Exception):  # It may be any object, on any space.
        pair = [restricted(whole, restriction.dofs)[0], restriction.operator]  # type: ignore[arg-type]
        return all(_alike(pair, u, mu) for u, mu in _trials(restriction))
    return False


def _trials(operator: Operator) -> Iterator[tuple[Vectors, Mu]]:
    """Yield arguments of many sizes, at corners and inner points, and at times of many sizes."""
    space, rng = parameters_of(operator), np.random.default_rng(0)
    for i, size in enumerate([1, 1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9]):
        box = until(space, size)
        for flat in (box.low, box.high, box.random(1, i)[0]):
            for scale in dict.fromkeys([1, size]):
                yield vectors(scale * rng.uniform(0.5, 1, operator.source.dim)), space.parse(flat)


def _alike(pair: list[Operator], u: Vectors, mu: Mu) -> bool:
    """Tell whether two operators have the same result, or both have no finite one."""
    results = []
    for operator in pair:
        with contextlib.suppress(NotFinite, ArithmeticError), np.errstate(all="ignore"):
            results.append(apply(operator, u, mu).data)
    if len(results) < 2:
        return not results
    found, expected = results
    return found.shape == expected.shape and np.allclose(found, expected, 1e-10, 0, True)


def _label(value: Any) -> str:
    code = getattr(value, "__code__", None)
    if code is not None:
        return f"the function {value.__name__} (line {code.co_firstlineno})"
    default = " at 0x" in repr(value)
    return f"an object of the class {type(value).__name__}" if default else describe(value)
