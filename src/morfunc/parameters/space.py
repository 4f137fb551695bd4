"""`ParameterSpace`: reading parameter values as users write them, and sampling."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from morfunc._base.checks import (
    EPS,
    Array,
    as_count,
    as_finite,
    as_floats,
    describe,
    read_only,
)
from morfunc._base.record import Record, cached, record
from morfunc.errors import InputError, InputTypeError, UnknownNameError
from morfunc.parameters.domain import Domain
from morfunc.parameters.samples import Mu, Samples

if TYPE_CHECKING:
    from morfunc.parameters.expressions import Parameter

#: The most numbers that a generated sample may hold: 2 GiB of them.
_MAX_VALUES = 2**28
#: A value that misses its range by rounding alone, as ``exp(log(low))`` may, counts as inside.
_SLACK = 16 * EPS


@record
class ParameterSpace(Record):
    """A box of named parameters, sorted by name, with all capitals before ``a``.

    Examples
    --------
    >>> import morfunc as mf
    >>> space = mf.ParameterSpace([mf.Parameter("k", 1, 100, scale="log"), mf.Parameter("a", 0, 1)])
    >>> space.names, space.dimension
    (('a', 'k'), 2)
    >>> space.parse([0.5, 20])
    {'a': 0.5, 'k': 20.0}
    >>> space.sobol(64).to_numpy().shape
    (64, 2)
    """

    _parameters: tuple[Parameter, ...]

    def __init__(self, parameters: Parameter | Iterable[Parameter] | None = ()) -> None:
        if isinstance(parameters, Domain) or not isinstance(parameters, Iterable):
            parameters = () if parameters is None else (parameters,)
        found: dict[str, Parameter] = {}
        for parameter in parameters:
            if not isinstance(parameter, Domain):
                advice = "; pass its `parameters`" if hasattr(parameter, "solve") else ""
                raise InputTypeError(f"expected a Parameter, got {describe(parameter)}{advice}")
            first = found.setdefault(parameter.name, parameter)
            if first != parameter:
                raise InputError(
                    f"two different parameters are called {parameter.name!r}: {first!r} and "
                    f"{parameter!r}; use one of them everywhere, or rename one"
                )
        self._set(_parameters=tuple(found[name] for name in sorted(found)))

    def __len__(self) -> int:
        return len(self._parameters)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._parameters)

    def __getitem__(self, name: str) -> Parameter:
        for parameter in self:
            if parameter.name == name:
                return parameter
        raise UnknownNameError(f"there is no parameter {name!r}; expected {self._layout}")

    def __contains__(self, item: object) -> bool:
        return item in (self.names if isinstance(item, str) else self._parameters)

    def __repr__(self) -> str:
        return f"ParameterSpace({list(self)})"

    @cached
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in flat order."""
        return tuple(parameter.name for parameter in self)

    @cached
    def dimension(self) -> int:
        """The number of scalar components."""
        return sum(parameter.size for parameter in self)

    @cached
    def low(self) -> Array:
        """The lower bound of each component."""
        return self._per_component(parameter.low for parameter in self)

    @cached
    def high(self) -> Array:
        """The upper bound of each component."""
        return self._per_component(parameter.high for parameter in self)

    def parse(self, mu: Any) -> Mu:
        """Check a mapping, flat sequence or scalar, and return it as a mapping of arrays."""
        return mu if isinstance(mu, Mu) and mu.space is self else Mu(self, mu)

    def contains(self, mu: Any) -> bool:
        """Tell whether every component of `mu` lies in its range."""
        return bool(self._inside(self._flat(mu)))

    def samples(self, values: Any) -> Samples:
        """Make `Samples` from an array of shape ``(count, dimension)``, or a sequence of `mu`.

        A structured array or a data frame is read by name, if it has a column for each parameter.
        """
        if isinstance(values, Samples):
            if values.space._slices != self._slices:
                raise InputError(
                    f"these samples are of {values.space._layout}; expected {self._layout}"
                )
            return self._wrap(values._array)
        if isinstance(values, Mapping | str) or not np.iterable(values):
            raise InputTypeError(
                f"expected Samples or a sequence of parameter values, got {describe(values)}; "
                "for a single value, pass [mu]; for many, try model.parameters.sobol(count)"
            )
        fields = getattr(getattr(values, "dtype", None), "names", None)
        if self and set(self.names) <= set(fields or getattr(values, "columns", ())):
            values = np.column_stack([values[name] for name in self.names])  # type: ignore[index]
        rows = values if hasattr(values, "__array__") else list(values)
        if isinstance(rows, list) and not all(isinstance(row, numbers.Number) for row in rows):
            rows = [self._flat(row) for row in rows]
        array = _real(as_finite(rows, f"the samples of {self._layout}"))
        if array.ndim == 1 and (self.dimension == 1 or not array.size):
            array = array.reshape(len(array), self.dimension)
        if array.ndim != 2 or array.shape[1] != self.dimension:
            raise InputError(
                f"samples of {self._layout} must have shape (count, {self.dimension}), "
                f"got {array.shape}"
            )
        return self._wrap(array.copy())

    def grid(self, n: int | Sequence[int]) -> Samples:
        """Return a tensor grid with `n` points per component (or ``n[i]`` for component `i`).

        The points include both ends; a single point is the centre.
        """
        given = list(n) if isinstance(n, Iterable) else [n] * self.dimension
        counts = [as_count(count, "the number of grid points", minimum=1) for count in given]
        if len(counts) != self.dimension:
            raise InputError(f"a grid needs one count or {self.dimension}, got {len(counts)}")
        total = self._affordable(math.prod(counts), "use sobol(count) to cover the space")
        unit = np.empty((total, self.dimension))
        for axis, count in enumerate(counts):
            points = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
            slower = math.prod(counts[:axis])
            unit.reshape(slower, count, -1, self.dimension)[..., axis] = points[:, None]
        return self._from_unit(unit)

    def random(self, count: int, seed: int = 0) -> Samples:
        """Return independent points, uniform on each parameter's own scale."""
        return self._from_unit(_generator(seed).random((self._affordable(count), self.dimension)))

    def sobol(self, count: int, seed: int = 0) -> Samples:
        """Return the start of a scrambled Sobol sequence. Powers of two are spread best."""
        from scipy.stats import qmc

        if not self._affordable(count) or not self.dimension:
            return self.random(count, seed)
        engine = qmc.Sobol(self.dimension, seed=_generator(seed))
        return self._from_unit(engine.random_base2(math.ceil(math.log2(count)))[:count].copy())

    def latin_hypercube(self, count: int, seed: int = 0) -> Samples:
        """Return points of which one falls in each of `count` slices of every axis."""
        from scipy.stats import qmc

        if not self._affordable(count) or not self.dimension:
            return self.random(count, seed)
        engine = qmc.LatinHypercube(self.dimension, seed=_generator(seed))
        return self._from_unit(engine.random(count))

    @cached
    def _slices(self) -> dict[str, slice]:
        ends = np.cumsum([parameter.size for parameter in self], dtype=int).tolist()
        return {p.name: slice(end - p.size, end) for p, end in zip(self, ends, strict=True)}

    @property
    def _layout(self) -> str:
        return ", ".join(f"{p.name!r} (size {p.size})" for p in self) or "no parameters"

    def _per_component(self, values: Iterable[Any]) -> Array:
        parts = (np.broadcast_to(v, p.size) for p, v in zip(self, values, strict=True))
        return read_only(np.concatenate([[], *parts]))

    def _inside(self, array: Array) -> Any:
        low, high = self.low - _SLACK * abs(self.low), self.high + _SLACK * abs(self.high)
        return ((low <= array) & (array <= high)).all(axis=-1)

    def _flat(self, mu: Any) -> Array:
        """Check `mu` and return its flat values, which may be the caller's own array."""
        if type(mu) is Mu and (mu.space is self or mu.space._slices == self._slices):
            return mu._array
        if type(mu) is list or type(mu) is np.ndarray or type(mu) is tuple:
            # The common case, without the cost of the full diagnosis below.
            try:
                array = np.asarray(mu)
                plain = array.dtype.char == "d" and array.shape == (self.dimension,)
                if plain and math.isfinite(sum(array.tolist())):
                    return array
            except ValueError:
                pass
        elif isinstance(mu, Mapping):
            return self._from_mapping(mu)
        array = as_floats(() if mu is None else mu, f"mu, the value of {self._layout},")
        if array.size != self.dimension or sum(length > 1 for length in array.shape) > 1:
            got = "none" if mu is None else f"shape {array.shape}"
            raise InputError(
                f"mu must have {self.dimension} values, for {self._layout}, got {got}"
                + ("; to solve for many, use sweep" if array.ndim > 1 else "")
            )
        flat = array.ravel()
        return self._from_mapping({name: flat[part] for name, part in self._slices.items()})

    def _from_mapping(self, mu: Mapping[str, Any]) -> Array:
        for name in mu:
            self[name]
        array = np.empty(self.dimension)
        for parameter in self:
            name = parameter.name
            if name not in mu:
                raise InputError(f"mu has no value for {name!r}; expected {self._layout}")
            values = _real(as_finite(mu[name], f"parameter {name!r}"))
            if values.size != parameter.size or sum(n > 1 for n in values.shape) > 1:
                raise InputError(
                    f"parameter {name!r} has size {parameter.size}, got shape {values.shape}"
                )
            array[self._slices[name]] = values.ravel()
        return array

    def _select(self, mu: Any) -> Mu:
        """Like `parse`, for a part of a model: a mapping may hold further names."""
        if isinstance(mu, Mu) and all(parameter in mu.space for parameter in self):
            return mu
        if not self:
            return self.parse(None)
        if isinstance(mu, Mapping) and all(name in mu for name in self.names):
            mu = {name: mu[name] for name in self.names}
        return self.parse(mu)

    def _affordable(self, count: int, advice: str = "work through it in parts") -> int:
        count = as_count(count, "the number of samples")
        if count * max(self.dimension, 1) > _MAX_VALUES:
            raise InputError(
                f"{count:,} samples of dimension {self.dimension} are more than the limit of "
                f"{_MAX_VALUES:,} numbers (2 GiB); {advice}"
            )
        return count

    def _from_unit(self, unit: Array) -> Samples:
        """Map points of the unit cube into the box, in place."""
        logarithmic = self._per_component(p.scale == "log" for p in self)
        for t, low, high, log in zip(unit.T, self.low, self.high, logarithmic, strict=True):
            # Both forms give the two ends exactly.
            mapped = low ** (1 - t) * high**t if log else low * (1 - t) + high * t
            np.clip(mapped, low, high, out=t)
        return self._wrap(unit)

    def _to_unit(self, samples: Samples) -> Array:
        """Map samples into the unit cube, those outside the box to its nearest face."""
        points = np.vstack([self.low, self.high, samples._array.clip(self.low, self.high)])
        logarithmic = self._per_component(p.scale == "log" for p in self) > 0
        points[:, logarithmic] = np.log(points[:, logarithmic])
        unit: Array = points[2:] - points[0]
        return unit / np.where(points[1] > points[0], points[1] - points[0], 1)

    def _from_named(self, values: Mapping[str, Array]) -> Samples:
        """Collect samples from arrays of shape ``(size, count)``, among which may be others."""
        return self._wrap(np.concatenate([values[name] for name in self.names]).T)

    def _wrap(self, array: Array) -> Samples:
        return Samples._trusted(space=self, _array=read_only(array))


def gather(parts: Iterable[Any]) -> ParameterSpace:
    """Return the space of all parameters of some expressions, operators or models."""
    spaces = (as_parameter_space(part.parameters) for part in parts if part is not None)
    return ParameterSpace([parameter for space in spaces for parameter in space])


def as_parameter_space(parameters: Any) -> ParameterSpace:
    """Accept a parameter, some parameters or `None` where an adapter should have a space."""
    return parameters if isinstance(parameters, ParameterSpace) else ParameterSpace(parameters)


def _real(array: Array) -> Array:
    if array.dtype.kind == "c":
        raise InputError(
            "parameter values must be real; write a complex coefficient as k[0] + 1j * k[1]"
        )
    return array


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(as_count(seed, "seed"))
