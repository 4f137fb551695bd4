"""Parameter values: one point (`Mu`), or many in one array (`Samples`)."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from morfunc._base.checks import Array, as_indices, read_only
from morfunc._base.record import Record, record

if TYPE_CHECKING:
    from morfunc.parameters.space import ParameterSpace


@record
class _Values(Record):
    """Numbers whose last axis runs over the components of a parameter space."""

    space: ParameterSpace
    _array: Array

    def to_numpy(self) -> Array:
        """Return a copy of the values, in flat order: that of ``space.names``."""
        return self._array.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._array, dtype) if copy else np.asarray(self._array, dtype)

    def _by_name(self) -> dict[str, Array]:
        """Split the values by parameter, with the components on the first axis."""
        return {name: self._array.T[part] for name, part in self.space._slices.items()}


@record
class Mu(_Values, Mapping[str, Array]):
    """One value for every parameter: a mapping from names to read-only 1-D arrays."""

    def __init__(self, space: ParameterSpace, array: Any) -> None:
        self._set(space=space, _array=read_only(space._flat(array).copy()))

    def __getitem__(self, name: str) -> Array:
        return self._array[self.space._slices[self.space[name].name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self.space.names)

    def __len__(self) -> int:
        return len(self.space)

    def __repr__(self) -> str:
        return repr({name: v.item() if v.size == 1 else v.tolist() for name, v in self.items()})

    def _part(self, space: ParameterSpace) -> Array:
        """Return the flat values of some of the parameters."""
        if space._slices == self.space._slices:
            return self._array
        return np.concatenate([[], *(self[name] for name in space.names)])

    def _alone(self) -> Samples:
        """Return a batch of just this point."""
        return Samples._trusted(space=self.space, _array=self._array[None])


@record
class Samples(_Values, Sequence[Mu]):
    """A sequence of parameter values, backed by one array of shape ``(count, dimension)``.

    An integer index gives one `mu`; a slice, mask or list gives `Samples`.

    Examples
    --------
    >>> import morfunc as mf
    >>> samples = mf.ParameterSpace([mf.Parameter("k", 0, 1, size=2)]).grid(3)
    >>> len(samples), samples[1]
    (9, {'k': [0.0, 0.5]})
    >>> samples[-2:].to_numpy()
    array([[1. , 0.5],
           [1. , 1. ]])
    """

    def __init__(self, space: ParameterSpace, array: Any) -> None:
        self._set(space=space, _array=space.samples(array)._array)

    def __len__(self) -> int:
        return len(self._array)

    @overload
    def __getitem__(self, index: int) -> Mu: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | Array) -> Samples: ...
    def __getitem__(self, index: Any) -> Mu | Samples:
        if isinstance(index, slice):
            as_indices(index, 0, "samples")  # Checks the slice; the result is a view.
            return Samples._trusted(space=self.space, _array=self._array[index])
        rows = read_only(self._array[as_indices(index, len(self), "samples")])
        if isinstance(index, numbers.Integral):
            return Mu._trusted(space=self.space, _array=rows[0])
        return Samples._trusted(space=self.space, _array=rows)

    def __iter__(self) -> Iterator[Mu]:
        return (Mu._trusted(space=self.space, _array=row) for row in self._array)

    def __repr__(self) -> str:
        return f"<Samples: {len(self)} of {self.space!r}>"

    def to_dict(self) -> dict[str, Array]:
        """Return a copy by name: of shape ``(count,)`` for a scalar, or else ``(count, size)``."""
        return {n: (v[0] if len(v) == 1 else v.T).copy() for n, v in self._by_name().items()}

    def _of(self, space: ParameterSpace) -> Samples:
        """Return the values of some of the parameters."""
        columns = (self._array[:, self.space._slices[name]] for name in space.names)
        return space._wrap(np.hstack([self._array[:, :0], *columns]))
