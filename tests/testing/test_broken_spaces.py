"""Each space here has one subtle fault, and the law kit must blame the right law for it."""

import numpy as np
import pytest
from faults import (
    DIM,
    single,
    variant,
)
from outside import Sealed, Space

from morfunc.testing import check_space

pytestmark = pytest.mark.slow


def axpy_in_place(self, a, x, y):
    y.entries = y.entries + a * x.entries
    return y


def scale_into_buffer(self, a, x):
    self.buffer = getattr(self, "buffer", Sealed(None))
    self.buffer.entries = a * x.entries
    return self.buffer


def lincomb_of_own_type(self, x, c):
    result = np.zeros((self.dim, c.shape[1]), x.entries.dtype)
    result[:] = x.entries @ c
    return Sealed(result)


def sorting_take(self, x, indices):
    result = Sealed(x.entries[:, indices])
    indices.sort()
    return result


def real_amax(self, x):
    return abs(x.entries.real).argmax(axis=0), abs(x.entries.real).max(axis=0)


SPACE_FAULTS = {
    "no amax": ("members", {"amax": property(lambda self: self.missing)}),
    "equal to anything": ("equality", {"__eq__": lambda self, other: True}),
    "counts rows": ("count", {"count": lambda self, x: len(x.entries)}),
    "dofs transposed": ("dofs", {"dofs": lambda self, x, i: x.entries[i].T}),
    "zeros nearly": ("zeros", {"zeros": lambda s, n: Sealed(np.full((s.dim, n), 1e-300))}),
    "joins two parts": ("concat", {"concat": lambda s, parts: Space.concat(s, parts[:2])}),
    "first factor for all": (
        "scale",
        {"scale": lambda s, a, x: Space.scale(s, np.ravel(a)[0] if np.size(a) else a, x)},
    ),
    "flushes small entries": (
        "scale",
        {"scale": lambda s, a, x: Sealed(a * np.where(abs(x.entries) < 1e-14, 0, x.entries))},
    ),
    "x + a y": ("axpy", {"axpy": lambda s, a, x, y: Space.axpy(s, a, y, x)}),
    "at most 32 vectors": (
        "lincomb",
        {"lincomb": lambda s, x, c: Sealed(x.entries[:, :32] @ c[:32])},
    ),
    "reads c in Fortran order": (
        "lincomb",
        {"lincomb": lambda s, x, c: Sealed(x.entries @ c.ravel("K").reshape(c.shape, order="F"))},
    ),
    "skips the last entry": (
        "inner",
        {"inner": lambda s, x, y: x.entries[:-1].conj().T @ y.entries[:-1]},
    ),
    "a matrix of products": ("pairwise_inner", {"pairwise_inner": Space.inner}),
    "largest signed entry": (
        "amax",
        {"amax": lambda s, x: (x.entries.argmax(axis=0), abs(x.entries.max(axis=0)))},
    ),
    "sorts dofs": (
        "unsorted_and_repeated_indices",
        {"dofs": lambda s, x, i: x.entries[np.sort(i)]},
    ),
    "takes by mask": (
        "unsorted_and_repeated_indices",
        {"take": lambda s, x, i: Sealed(x.entries[:, np.unique(i)])},
    ),
    "stacks no columns": (
        "empty_arrays",
        {"take": lambda s, x, i: Sealed(np.column_stack([x.entries[:, j] for j in i]))},
    ),
    "no conjugate": ("complex_data", {"inner": lambda s, x, y: x.entries.T @ y.entries}),
    "wrong conjugate": (
        "complex_data",
        {"pairwise_inner": lambda s, x, y: Space.pairwise_inner(s, y, x)},
    ),
    "amax of the real part": ("complex_data", {"amax": real_amax}),
    "stays real": ("imaginary_parts_are_never_dropped", {"lincomb": lincomb_of_own_type}),
    "axpy in place": ("inputs_unchanged", {"axpy": axpy_in_place}),
    "sorts the caller's indices": ("inputs_unchanged", {"take": sorting_take}),
    "one buffer": ("results_are_not_overwritten", {"scale": scale_into_buffer}),
    "single-precision products": (
        "double_precision",
        {"inner": lambda s, x, y: Space.inner(s, Sealed(single(x.entries)), y)},
    ),
    "single-precision factors": (
        "double_precision",
        {"axpy": lambda s, a, x, y: Space.axpy(s, single(np.asarray(a)), x, y)},
    ),
    "joins three parts": ("concat", {"concat": lambda s, parts: Space.concat(s, parts[:3])}),
    "a factor near one is one": (
        "double_precision",
        {"scale": lambda s, a, x: x if np.allclose(a, 1) else Space.scale(s, a, x)},
    ),
    "skips tiny coefficients": (
        "tiny_and_huge_numbers",
        {"lincomb": lambda s, x, c: Space.lincomb(s, x, np.where(abs(c) < 1e-14, 0, c))},
    ),
    "amax through squares": (
        "tiny_and_huge_numbers",
        {"amax": lambda s, x: (Space.amax(s, x)[0], (abs(x.entries) ** 2).max(0) ** 0.5)},
    ),
    "rows for columns": ("numpy_conversion", {"to_numpy": lambda s, x: x.entries.T}),
}


@pytest.mark.parametrize("fault", SPACE_FAULTS)
def test_a_broken_space_is_caught_by_the_right_law(fault):
    law, members = SPACE_FAULTS[fault]
    with pytest.raises(AssertionError, match=f"^the law '{law}' is broken"):
        check_space(variant(Space, **members)(DIM), Sealed)


@pytest.mark.parametrize(
    "fault", ["skips the last entry", "no conjugate", "axpy in place", "at most 32 vectors"]
)
def test_faults_are_found_in_a_large_space_too(fault):
    law, members = SPACE_FAULTS[fault]
    # One entry in 20,000 changes an inner product too little for the rough tolerance.
    with pytest.raises(AssertionError, match=f"^the law '({law}|double_precision)'") as caught:
        check_space(variant(Space, **members)(20_000), Sealed)
    assert len(str(caught.value)) < 3000


def test_a_space_that_stores_single_precision_is_told_so():
    with pytest.raises(AssertionError, match=r"^the law 'double_precision'"):
        check_space(Space(DIM), lambda array: Sealed(single(array)))


def test_the_counterexample_is_shrunk_and_readable():
    with pytest.raises(AssertionError) as caught:
        check_space(variant(Space, **SPACE_FAULTS["x + a y"][1])(1), Sealed)
    report = str(caught.value)
    assert "axpy(a, x, y) is a x + y" in report
    counterexample = report.split("Shrunk counterexample:")[1]
    assert "x = array([[1.]])" in counterexample
    assert len(counterexample) < 120


def test_the_space_is_right_without_its_faults():
    assert "complex_data" in check_space(Space(DIM), Sealed)
