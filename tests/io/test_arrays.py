"""NumPy's files, MATLAB's version 7.3, and plain HDF5."""

import lzma
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from morfunc.errors import FileFormatError, MissingPackageError, UnknownNameError
from morfunc.io import read_matrices, read_matrix

A = np.array([[1, 0, 2], [0, 0, 3]])


@pytest.mark.parametrize("dtype", ["i1", ">u2", "f4", ">f8", "c8"])
def test_npy_of_any_type_order_and_suffix(tmp_path, dtype):
    np.save(tmp_path / "a.npy", np.asfortranarray(A, dtype))
    (tmp_path / "a.dat.xz").write_bytes(lzma.compress((tmp_path / "a.npy").read_bytes()))
    for name in ("a.npy", "a.dat.xz"):
        found = read_matrix(tmp_path / name, "a")
        assert (found.tolist(), found.dtype) == (A.tolist(), complex if dtype == "c8" else float)


def test_npz_holds_vectors_as_columns_and_says_what_else_is_there(tmp_path):
    np.savez_compressed(tmp_path / "m", A=A, b=[1, 2], c=3, note="text", cube=np.ones((2, 2, 2)))
    found = read_matrices(tmp_path / "m.npz")
    assert {n: m.tolist() for n, m in found.items()} == {
        "A": A.tolist(),
        "b": [[1], [2]],
        "c": [[3]],
    }
    with pytest.raises(UnknownNameError, match=r"'cube' is an array of shape.*holds 'A', 'b', 'c'"):
        found["cube"]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_matrices_from_scipy(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "A", scipy.sparse.csr_array(A).asformat(layout))
    assert read_matrix(tmp_path / "A.npz", "A").toarray().tolist() == A.tolist()


def test_damage_and_spreadsheets_are_named(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, format="csr", shape=[1, 2], data=[1], indices=[7], indptr=[0, 1])
    with pytest.raises(FileFormatError, match="corrupt"):
        read_matrix(path)
    with path.open("wb") as file:
        np.save(file, A)
        file.truncate(file.tell() - 8)
    with pytest.raises(FileFormatError, match=r"truncated.*takes 48 bytes, not 40"):
        read_matrix(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(FileFormatError, match="save it as CSV"):
        read_matrix(path)


def put(group, name, kind, values=None, **attributes):
    node = group.create_group(name) if values is None else group.create_dataset(name, data=values)
    node.attrs.update({"MATLAB_class": np.bytes_(kind), **attributes})
    return node


def test_version_7_3_gives_the_names_and_values_of_version_7(tmp_path):
    sparse, z = scipy.sparse.csc_array(A * 1.0), A + 1j
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        parts = [put(refs, str(n), "double", (n * A).T).ref for n in range(4)]
        put(file, "cells", "cell", np.array(parts, h5py.ref_dtype).reshape(2, 2))
        put(file, "runs", "struct")["A"] = np.array(parts[:2], h5py.ref_dtype)[:, None]
        system = put(file, "sys", "struct")
        put(system, "n", "int8", A.T.astype("i1"))
        put(system, "z", "double", np.rec.fromarrays([z.real.T, z.imag.T], names="real,imag"))
        matrix = put(system, "S", "double", MATLAB_sparse=2)
        matrix.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr)
        put(file, "zero", "double", MATLAB_sparse=2)["jc"] = np.zeros(4, "u8")
        put(file, "empty", "double", np.array([0, 3], "u8"), MATLAB_empty=1)
        put(file, "note", "char", np.array([[104], [105]], "u2"))
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    cells, runs = np.empty((2, 2), object), np.empty((1, 2), [("A", object)])
    cells[0, 0], cells[1, 0], cells[0, 1], cells[1, 1] = (n * A for n in range(4))
    runs["A"][0, 0], runs["A"][0, 1] = 0 * A, A
    old = {"cells": cells, "runs": runs, "sys": {"n": A, "z": z, "S": sparse}, "note": "hi"}
    old |= {"zero": scipy.sparse.csc_array((2, 3)), "empty": np.zeros((0, 3))}
    scipy.io.savemat(tmp_path / "old.mat", old)
    found, expected = (read_matrices(tmp_path / f"{age}.mat") for age in ("new", "old"))
    assert sorted(found) == sorted(expected)
    for name, matrix in expected.items():
        assert (type(found[name]), found[name].shape) == (type(matrix), matrix.shape)
        assert not abs(found[name] - matrix).sum()
    with pytest.raises(UnknownNameError, match="'note' is text"):
        found["note"]


def test_a_file_that_matlab_itself_wrote():
    path = Path(scipy.io.matlab.__file__).parent / "tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy comes without its test files")
    assert np.allclose(read_matrix(path, "testdouble"), [np.pi / 4 * np.arange(9)])


def test_plain_hdf5_is_not_transposed_and_no_other_file_is_opened(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = A
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["model/A"], file["far"] = A, h5py.ExternalLink(tmp_path / "other.h5", "x")
    assert {n: m.tolist() for n, m in read_matrices(tmp_path / "a.h5").items()} == {
        "model.A": A.tolist()
    }


@pytest.mark.parametrize(
    ("fill", "cause"),
    [
        (lambda f: f.create_dataset("A", (10**7, 10**7), "f8", chunks=(9, 9)), "too large for"),
        (lambda f: f.create_dataset("A", (1,), "f8", external=[("b", 0, 8)]), "in other files"),
        (lambda f: f.create_group("a").update(again=f["a"]), "circular"),
    ],
)
def test_hdf5_past_the_limits_is_refused(tmp_path, fill, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        fill(file)
    with pytest.raises(FileFormatError, match=cause):
        read_matrices(tmp_path / "a.h5")


def test_without_h5py_the_extra_is_named(tmp_path, monkeypatch):
    h5py.File(tmp_path / "a.h5", "w").close()
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingPackageError, match="extra `io`"):
        read_matrices(tmp_path / "a.h5")
