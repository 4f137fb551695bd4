"""Whatever a file or a text holds, it gives a result or one of our errors, quickly."""

import contextlib
import io
import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zoo
from hypothesis import given, settings
from hypothesis import strategies as st
from support import K

import morfunc as mf
from morfunc.errors import FileFormatError
from morfunc.io._schema import KINDS

VERSION_1 = Path(__file__).parent / "version_1"
FILES = sorted(VERSION_1.parent.glob("version_*/*.npz"))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("strangers") / "file.npz"


def opened(file):
    with np.load(file) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("description").tobytes()), arrays


def write(path, description, arrays):
    np.savez(path, description=np.frombuffer(json.dumps(description).encode(), np.uint8), **arrays)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


class Trap:
    """Unpickling it, or running its text, makes a file."""

    def __init__(self, path):
        self.path, self.text = path, f"open({str(path)!r}, 'w').close()"

    def __reduce__(self):
        return exec, (self.text,)


@given(st.sampled_from(FILES), st.data())
def test_damaged_bytes_are_refused_or_change_nothing(path, file, data):
    content = bytearray(file.read_bytes())
    start = data.draw(st.integers(0, len(content) - 1))
    stop = data.draw(st.sampled_from([start, start + 1, start + 8, len(content)]))
    content[start:stop] = data.draw(st.binary(max_size=8))
    path.write_bytes(content)
    with contextlib.suppress(FileFormatError):
        found = mf.load(path, external=zoo.EXTERNAL)
        assert zoo.answers(found) == zoo.answers(mf.load(file, external=zoo.EXTERNAL))


@given(st.binary(max_size=200), st.sampled_from([b"", b"PK\3\4", b"\x93NUMPY\1\0", b"1,2\n"]))
def test_arbitrary_bytes_give_our_errors(path, content, start):
    path.write_bytes(start + content)
    with pytest.raises(FileFormatError):
        mf.load(path)
    for read in (mf.io.read_matrices, lambda file: mf.io.read_samples(file, K.parameters)):
        with contextlib.suppress(FileFormatError):
            read(path)


@settings(max_examples=250)
@given(st.sampled_from(FILES), st.randoms(use_true_random=False), st.data())
def test_a_mutated_description_gives_a_model_or_our_error_and_is_never_run(path, file, rng, data):
    trap, (description, arrays) = Trap(path.with_name("ran")), opened(file)
    spots = list(places(description))
    (node, key), (other, name) = rng.choice(spots), rng.choice(spots)
    node[key] = data.draw(
        st.sampled_from([None, [], {}, trap.text, "exec", "os.system", *KINDS, -1, 10**18, 1e308])
        | st.just(json.loads(json.dumps(other[name])))
        | st.integers(-2, 40)
        | st.just({"type": "array", "name": rng.choice(list(arrays))})
    )
    write(path, description, arrays)
    with contextlib.suppress(mf.MorfuncError):
        assert hasattr(mf.load(path, external=zoo.EXTERNAL), "solve")
    assert not trap.path.exists()


WORDS = "k[0] k k[9] time e ( ) [ ] , . + - * ** / < if else lambda : ' 9 9e999 1j min( exp( \0"


@settings(max_examples=300)
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS.split())).map("".join), st.data())
def test_any_text_gives_an_expression_or_our_error_and_is_never_run(path, noise, data):
    trap = Trap(path.with_name("ran"))
    base = data.draw(st.sampled_from(["", "min(k) + 2 * sin(k[1])**2", f"k[0] + {trap.text}"]))
    cut = data.draw(st.integers(0, len(base)))
    with contextlib.suppress(mf.MorfuncError):
        found = mf.expression(base[:cut] + noise + base[cut + data.draw(st.integers(0, 2)) :], K)
        assert np.isfinite(found({"k": [1, 2], "time": 0}))
    assert not trap.path.exists()


def test_pickles_are_never_read(path):
    trap, (description, arrays) = Trap(path.with_name("ran")), opened(FILES[0])
    write(path, description, arrays | {"0": np.array([trap])})
    with pytest.raises(FileFormatError, match="pickles are never read"):
        mf.load(path)
    with pytest.raises(mf.InputError, match="'0' is a pickle"):
        mf.io.read_matrix(path, "0")
    path.write_bytes(pickle.dumps(trap))
    with pytest.raises(FileFormatError, match="not a model of morfunc"):
        mf.load(path)
    assert not trap.path.exists()


def test_the_cause_is_named(path):
    description, arrays = opened(VERSION_1 / "thermal.npz")
    name = description["model"]["estimator"]["residual"]["coordinates"]["name"]
    for changes, more, cause in [
        ({"version": 3}, {}, "format version 3.*upgrade morfunc"),
        ({"format": "morfunc checkpoint"}, {}, "not a model"),
        ({"model": {"type": "array", "name": "x"}}, {}, "lacks the array 'x'"),
        ({"model": {"type": "oracle"}}, {}, "'oracle'.*newer release.*upgrade morfunc"),
        ({}, {name: arrays[name][:, :-1]}, "corrupt"),
        ({}, {name: arrays[name] * np.nan}, "the coordinates of a residual cannot be"),
    ]:
        write(path, description | changes, arrays | more)
        with pytest.raises(FileFormatError, match=cause):
            mf.load(path)
    np.savez(path, A=np.eye(2))
    with pytest.raises(FileFormatError, match=r"no description, only \['A'\]"):
        mf.load(path)
    path.write_bytes(FILES[0].read_bytes()[:-40])
    with pytest.raises(FileFormatError, match="truncated or corrupt"):
        mf.load(path)


def test_a_file_cannot_make_an_estimator_rigorous(path):
    rom = zoo.made("complex_dual")
    primal = rom.estimator.primal
    doubtful = type("Doubtful", (type(primal),), {"rigorous": False})(**primal.__getstate__())
    mf.save(rom.with_(estimator=doubtful), path, external={"own": doubtful})
    assert not mf.load(path, external={"own": doubtful}).certified

    mf.save(rom, path)
    description, arrays = opened(path)
    description["external"] = {"own": "an estimator"}
    bound, own = description["model"]["estimator"], {"type": "external", "name": "own"}
    description["model"]["estimator"] = own | {"rigorous": True}
    write(path, description, arrays)
    assert not mf.load(path, external={"own": doubtful}).certified
    dual = bound["duals"][0]
    for changes in (
        {"primal": own},
        {"duals": [dual | {"rom": dual["rom"] | {"estimator": own}}]},
        {"rigorous": True},
    ):
        description["model"]["estimator"] = bound | changes
        write(path, description, arrays)
        with pytest.raises(FileFormatError, match=r"corrupt: (the primal|the rom|no node)"):
            mf.load(path, external={"own": doubtful if "primal" in changes else zoo.Indicator()})


def huge_header(path, shape=(10**9, 10**5)):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("A.npy", stream.getvalue())


def huge_member(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", b"x")
        archive.filelist[0].file_size = 2**50


def described(change):
    def make(path):
        description, arrays = opened(VERSION_1 / "heat.npz")
        change(description["model"]["model"])
        write(path, description, arrays)

    return make


def product_of_sums(model):
    twice = model["operator"]
    for _ in range(8):
        model["operator"] = {"type": "composed", "outer": twice, "inner": model["operator"]}


def nested(model):
    for _ in range(150):
        inner = model["coercivity"]
        model["coercivity"] = {"type": "call", "function": "sin", "arguments": [inner]}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (huge_header, "too large for memory; the limit is"),
        (lambda path: huge_header(path, (10**8,)), "takes 800000000 bytes, not 0"),
        (huge_member, "too large for memory; the limit is"),
        (described(lambda model: model["stepper"].update(steps=10**12)), "10,000,000 time steps"),
        (described(lambda m: m.update(rhs={"type": "space", "dim": 10**12})), "a size may exceed"),
        (described(product_of_sums), "100,000 terms"),
        (described(nested), "nested 100 deep"),
    ],
)
def test_claims_past_a_limit_are_refused_in_little_memory(path, make, cause):
    make(path)
    mf.load(VERSION_1 / "heat.npz")
    tracemalloc.start()
    try:
        with pytest.raises(FileFormatError, match=cause):
            mf.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: mf.expression("9**9**9**9"), "must be finite"),
        (lambda: mf.expression("-" * 150 + "k[0]", K), "nested more than 100"),
        (lambda: mf.expression("(" * 900 + "1" + ")" * 900), "too many nested"),
        (lambda: mf.expression("1+" * 5000 + "1"), "2000 characters"),
        (lambda: mf.Parameter("k", 0, 1, size=30).parameters.grid(3), "205,891,132,094,649.*sobol"),
    ],
)
def test_so_are_expressions_and_grids(action, cause):
    with pytest.raises(mf.InputError, match=cause):
        action()
