import bz2
import gzip
import re

import numpy as np
import pytest
import scipy.sparse

from morfunc.errors import FileFormatError
from morfunc.io import read_matrices, read_matrix

BANNER = "%%MatrixMarket matrix "
SAMPLE = BANNER + "coordinate real general\n% Größe\n2 3 2\n1 3 1.5\n2 1 -2e1\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "matrix"
        path.write_bytes(content if isinstance(content, bytes) else (BANNER + content).encode())
        return read_matrix(path)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate real general\n2 2 3\n1 2 1\n2 1 5\n1 2 2", [[0, 3], [5, 0]]),
        ("coordinate real general\n1 2 0", [[0, 0]]),
        ("coordinate integer symmetric\n2 2 2\n1 1 4\n2 1 -1", [[4, -1], [-1, 0]]),
        ("coordinate double symmetric\n3 3 2\n1 2 7\n3 1 8", [[0, 7, 8], [7, 0, 0], [8, 0, 0]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 3", [[0, -3], [3, 0]]),
        ("coordinate complex hermitian\n2 2 1\n2 1 1 2", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("coordinate complex symmetric\n2 2 1\n2 1 1 2", [[0, 1 + 2j], [1 + 2j, 0]]),
        ("coordinate pattern symmetric\n2 2 1\n2 1", [[0, 1], [1, 0]]),
        ("array real general\n2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
        ("array integer symmetric\n2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("array integer general\n1 1\n100000000000000000000", [[1e20]]),
        ("array unsigned-integer general\n1 1\n7", [[7]]),
        ("array real skew-symmetric\n2 2\n5", [[0, -5], [5, 0]]),
        ("array real skew-symmetric\n1 1", [[0]]),
        ("array complex hermitian\n2 2\n1 0\n2 3\n4 0", [[1, 2 - 3j], [2 + 3j, 4]]),
        ("array real general\n0 2", np.zeros((0, 2))),
        ("array complex general\n0 0", np.zeros((0, 0), complex)),
        ("array real general\n1 5\n1.5D+02\n2d-1\n+3\n.5\n5.", [[150, 0.2, 3, 0.5, 5]]),
        ("array real general\n1 3\nNaN\n-inf\n+Infinity", [[np.nan, -np.inf, np.inf]]),
    ],
)
def test_layouts_fields_and_symmetries(read, text, expected):
    matrix = read(text)
    sparse = text.startswith("coordinate")
    assert type(matrix) is (scipy.sparse.csr_array if sparse else np.ndarray)
    expected = np.array(expected, complex if "complex" in text else float)
    np.testing.assert_array_equal(matrix.toarray() if sparse else matrix, expected, strict=True)


SPELLINGS = {
    **{e: SAMPLE.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]},
    "gzip": gzip.compress(SAMPLE.encode()),
    "bzip2": bz2.compress(SAMPLE.encode()),
    "windows": SAMPLE.replace("\n", "\r\n").encode(),
    "old mac": SAMPLE.replace("\n", "\r").encode(),
    "blank lines": ("\n" + SAMPLE.replace("\n", "\n \n\n")).encode(),
    "tabs": SAMPLE.replace(" ", "\t").encode(),
    "no-break spaces": SAMPLE.replace(" ", "\xa0").encode(),
    "padded": SAMPLE.replace("\n", "  \n  ").encode(),
    "capitals": SAMPLE.upper().encode(),
    "late comment": (SAMPLE + "% end").encode(),
    "space for last line end": (SAMPLE.rstrip() + " ").encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_does_not_change_the_matrix(read, spelling):
    assert read(SPELLINGS[spelling]).toarray().tolist() == [[0, 0, 1.5], [-20, 0, 0]]


@pytest.mark.parametrize(
    ("field", "line"),
    [
        *[("real", f"1 1 {v}") for v in ["1,5", "1.5x", "1 2", "1.0-100", "1e", "5%", "0x1", "−1"]],
        ("real", "1 1"),
        ("real", "1 1.5 2"),
        ("real", "1 1 1\0"),
        ("integer", "1 1 1.5"),
        ("complex", "1 1 1"),
        ("pattern", "1 1 3"),
    ],
)
def test_a_bad_entry_is_refused_with_its_line(read, field, line):
    with pytest.raises(FileFormatError, match=re.escape(f"matrix: line 5 is {line!r}")):
        read(f"coordinate {field} general\n% comment\n2 2 1\n\n{line}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real\n1 1 0", "line 1 .* banner"),
        ("array pattern general\n1 1", "line 1 .* banner"),
        ("array real general\n% nothing more", "truncated"),
        ("coordinate real general\n2 2\n", "line 2 .*rows columns entries"),
        ("coordinate real general\n-2 2 0\n", "line 2"),
        ("array real symmetric\n2 3\n1\n2\n3", "square"),
        ("array real symmetric\n2 2\n1\n2", "claims 3 entries, but the file holds 2"),
        ("array real general\n1 1\n1\n2", "claims 1 entries, but the file holds 2"),
        ("array real general\n1000000 1000000\n1", "claims 1000000000000 entries"),
        ("coordinate real general\n9 9 99999999999\n1 1 1", "claims 99999999999 entries"),
        ("coordinate real general\n2000000000 2 1\n1 1 1", "limit is 100000000 more rows"),
        ("coordinate real general\n% c\n\n2 2 1\n\n3 1 1", "Line 6: Row index out of bounds"),
        ("coordinate real general\n2 2 1\n1 0 1", "Line 3: Column index out of bounds"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1", r"both \(2, 1\) and \(1, 2\)"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(read, text, message):
    with pytest.raises(FileFormatError, match=message):
        read(text)


@pytest.mark.parametrize("packing", ["gzip", "bzip2"])
def test_a_truncated_archive_is_refused(read, packing):
    with pytest.raises(FileFormatError, match="truncated"):
        read(SPELLINGS[packing][:-5])


@pytest.mark.parametrize("file", ["mass", "mass.mtx", "mass.mtx.gz", "mass.mat"])
def test_the_name_is_the_stem(tmp_path, file):
    (tmp_path / file).write_bytes(SPELLINGS["gzip"])
    assert list(read_matrices(tmp_path / file)) == ["mass"]


def test_rail_files_match_a_plain_parse(data_folder):
    for letter in "ABCE":
        path = data_folder / f"rail_5177_c60.{letter}"
        table = np.loadtxt(path, comments="%")
        i, j = table[1:, :2].T.astype(int) - 1
        matrix = read_matrix(path)
        assert matrix.shape == tuple(table[0, :2])
        np.testing.assert_array_equal(matrix[i, j], table[1:, 2])
        if letter in "AE":
            assert (matrix != matrix.T).nnz == 0
