"""Delimited text, as a matrix and as samples."""

import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import morfunc as mf
from morfunc.errors import FileFormatError
from morfunc.io import read_matrix, read_samples

SPACE = mf.ParameterSpace([mf.Parameter("k", 0, 9, size=2), mf.Parameter("Länge", 0, 9000)])
VALUES = [[1250.5, 0.5, 2], [3, 1e-6, 0.25]]
NAMES = ["Länge", "k[0]", "k[1]"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"
    return lambda text: (
        path.write_bytes(text if isinstance(text, bytes) else text.encode()),
        path,
    )[1]


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|.", " .", " ,", ",,"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.permutations(range(3)),
    st.sampled_from([str, str.upper, str.lower]),
    st.sets(st.sampled_from(["title", "blank", "quotes", "padding"])),
)
def test_a_table_reads_alike_however_it_was_saved(saved, encoding, marks, end, order, case, extras):
    delimiter, decimal = marks
    rows = [[case(name) for name in NAMES]]
    rows += [[repr(value).replace(".", decimal) for value in row] for row in VALUES]
    form = '"{}"' if "quotes" in extras or delimiter == decimal else "{}"
    lines = [delimiter.join(form.format(row[i]) for i in order) for row in rows]
    lines = [line + 2 * delimiter * ("padding" in extras) for line in lines]
    lines[2:2] = ["", 2 * delimiter] * ("blank" in extras)
    lines[:0] = ["Runs of 3 May, 2026", ""] * ("title" in extras)
    path = saved(end.join(lines).encode(encoding))
    assert read_samples(path, SPACE).to_numpy().tolist() == VALUES
    assert read_matrix(path).tolist() == np.array(VALUES)[:, order].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "run,K_2,k_1,länge (m),note\n#1,2,0.5,1250.5,first\n#2,0.25,1e-6,3,",
        'sep=;\nk0;k1;Länge [m]\n0,5;2;"1.250,5"\nk0;k1;Länge [m]\n1E-06;0,25;3',
        "# Länge k(1) k(2)\n1250.5   0.5 2\n# a remark\n+3 1D-6 .25\n",
        "1250.5,0.5,2\n3,1e-6,0.25\n",
        "Runs\n1 250,5;0,5;2\n3;0,000001;0,25\n",
        ',Länge,k.0,k.1\n0,"1,250.5",0.5,2\n1,3,1e-6,0.25',
    ],
)
def test_headers_as_people_write_them(saved, text):
    assert read_samples(saved(text), SPACE).to_numpy().tolist() == VALUES


def test_single_columns_and_names_that_differ_in_case_or_a_digit(saved):
    def read(text, *names, **options):
        space = mf.ParameterSpace([mf.Parameter(name, 0, 1) for name in names])
        return read_samples(saved(text), space, **options).to_numpy().tolist()

    assert read("x\n0,5\n2\n", "x") == read("0,5\n2\n", "x") == [[0.5], [2]]
    assert read("e,E\n1,2\n", "E", "e") == read("a1,a\n1,2\n", "a", "a1") == [[2, 1]]
    assert read("x\n1.250\n", "x") == read("x;y\n1,250;0\n", "x") == [[1.25]]
    assert read("x\n1,250\n", "x", decimal=",") == [[1.25]]
    assert read("x;y\n1.250;0\n", "x", decimal=",") == [[1250]]
    with pytest.raises(FileFormatError, match="'1,250' may be a fraction or thousands"):
        read("x\n1,250\n", "x")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("Länge,k0,k1\n", "no rows of values"),
        ("Länge,k0\n1,2\n", r"no columns are named for 'k' \(size 2\); line 1"),
        ("a,b,c\n1,2,3\n", r"no columns are named.*line 1 has \['a', 'b', 'c'\]"),
        ("Länge,k0,k1,k2\n1,2,3,4\n", "not clear which of the columns"),
        ("Länge,k0,k1,LÄNGE\n1,2,3,4\n", "not clear which of the columns"),
        ("Länge,k0,k1\n1,5,2,3\n", "line 2 has 4 cells under 3 names; decimal commas"),
        ("Länge,k0,k1\n1,,3\n", r"line 2: k\[0\] is empty"),
        ("Länge,k0,k1\n#N/A,2,3\n", "line 2: Länge is '#N/A', not a number"),
        ("Länge,k0,k1\n1,2,3\n1,nan,3\n", r"line 3: k\[0\] is 'nan', not finite"),
        ("Länge;k0;k1\n1,5;2.5;3\n", "'2.5', not a number with ',' as the decimal mark"),
        ("Länge;k0;k1\n1.250;2;3\n", "'1.250' may be a fraction or thousands; pass decimal="),
        ("run,Länge,k0,k1\na,1,2,3\nTotal,1,2,3\n", "line 3 sums up"),
        ("1,2\n3,4\n", "without a header there must be 3"),
        (b"PK\3\4\0\0", "save it as CSV"),
    ],
)
def test_an_ambiguous_or_broken_table_names_the_cause(saved, text, cause):
    with pytest.raises(FileFormatError, match=f"table.csv: .*{cause}"):
        read_samples(saved(text), SPACE)


@pytest.mark.parametrize("delimiter", " ,\t")
def test_what_numpy_writes_is_read_exactly(saved, delimiter):
    rng = np.random.default_rng(0)
    for matrix in (rng.normal(size=(3, 4)), rng.normal(size=(5, 1)), 1j + rng.normal(size=(2, 2))):
        stream = io.BytesIO()
        np.savetxt(stream, matrix, delimiter=delimiter, header="a 1 b 2")
        assert np.array_equal(read_matrix(saved(gzip.compress(stream.getvalue()))), matrix)


def test_matrices_in_text(saved):
    assert read_matrix(saved("1,2\n3,4\n")).tolist() == [[1, 2], [3, 4]]
    assert read_matrix(saved("1,2\n3,4\n"), decimal=",").tolist() == [[1.2], [3.4]]
    assert read_matrix(saved("1+2i,-3i\n")).tolist() == [[1 + 2j, -3j]]
    assert read_matrix(saved(" 0.5" * 50_000)).shape == (1, 50_000)
    for text, cause in [
        ("0,5\n0,25\n", "'0,5' may be one number or two"),
        ("1 2\n3\n", "line 2 has 1 cells, but those above have 2"),
        ("1.0x 2\n3 4\n", "line 1: column 1 is '1.0x'"),
        ("x 2\n3 4\n", "line 1: column 1 is 'x'"),
        ("1 2\n3 4\nend\n", "line 3"),
    ]:
        with pytest.raises(FileFormatError, match=cause):
            read_matrix(saved(text))
