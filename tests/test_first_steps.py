"""What a newcomer tries works, or says what to do instead."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from outside import Native, seal
from support import K, S, close, laplacian

import morfunc as mf
from morfunc.discretize import Diffusion, Mesh, finite_elements

ROD = Mesh.box(4, regions={"end": lambda x: x > 0.7})


@pytest.mark.parametrize(
    ("attempt", "advice"),
    [
        (lambda fom: mf.greedy(fom, 100), r"sobol\(count\)"),
        (lambda fom: mf.pod(fom, [[1] * 4], pool=ThreadPoolExecutor), r"ProcessPoolExecutor\(\)"),
        (lambda fom: mf.io.read_samples("runs.csv", fom), "pass its `parameters`"),
        (lambda fom: mf.io.write_fields("u.vtk", fom.solve([1] * 4), fom), "suffix must be"),
        (lambda fom: fom.with_(rhs=1), r"numpy\.full\(313, 1\)"),
        (lambda fom: fom.with_(rhs=seal(np.ones(313))), "do not compare equal"),
        (lambda _: S * (lambda x: x), "spatial"),
        (lambda _: mf.NonlinearOperator(lambda u: u, 1).apply([1]), r"must take \(u, mu\)"),
        (lambda _: finite_elements(Diffusion(ROD, diffusion={"end": 2})), r"1 \+ spatial"),
        (lambda _: finite_elements(Diffusion(ROD, source=lambda x: 1 if x else 0)), "numpy.where"),
        (lambda _: finite_elements(Diffusion(ROD, source=lambda x: S * x)), "parameters="),
        (lambda _: mf.Dirichlet([0.5]), "float64"),
    ],
)
def test_a_natural_mistake_gets_advice(attempt, advice, block):
    with pytest.raises(mf.MorfuncError, match=advice):
        attempt(block)


def test_zero_is_a_vector_and_indices_may_come_as_a_file_gives_them():
    ends = mf.Dirichlet(np.array([[0.0, 2.0]]), [1, 3])
    close(mf.StationaryModel(laplacian(3), 0, dirichlet=ends).solve(), [[1], [2], [3]])


def test_a_table_is_read_and_returned_by_name():
    table = np.array([(9, 0.5, [1, 2])], [("run", int), ("s", float), ("k", float, 2)])
    samples = mf.ParameterSpace([K, S]).samples(table)
    close(samples, [[1, 2, 0.5]])
    assert {n: v.tolist() for n, v in samples.to_dict().items()} == {"k": [[1, 2]], "s": [0.5]}


def test_snapshots_of_another_model_are_suspected(block):
    other = block.with_(rhs=np.cos(np.arange(block.space.dim)))
    with pytest.warns(mf.MorfuncWarning, match="another model"):
        mf.greedy(other, mf.snapshots(block, block.parameters.grid(2)))


def test_a_loaded_basis_goes_back_into_its_solver(tmp_path, monkeypatch):
    terms = [Native(laplacian(9).toarray()), Native(np.diag(np.arange(9.0)))]
    fom = mf.StationaryModel(
        mf.affine(K, terms), seal(np.ones(9)), product=terms[0], coercivity=K[0]
    )
    training = fom.parameters.grid(4)
    mf.save(rom := mf.greedy(fom, training, size=2), tmp_path / "rom.npz")
    loaded = mf.load(tmp_path / "rom.npz")
    with pytest.raises(mf.errors.AbilityError, match="from_numpy"):
        mf.error_analysis(loaded, fom, training)
    monkeypatch.setattr(type(fom.space), "from_numpy", lambda _, a: seal(a).data, raising=False)
    close(*(mf.error_analysis(r, fom, training).errors for r in (loaded, rom)))
    close(*(mf.greedy(fom, training, size=3, start=r).history.errors for r in (loaded, rom)))


def test_a_shorter_series_leaves_no_frames_of_a_longer_one(tmp_path):
    fom = mf.problems.burgers((6,), 4)
    for keep in (slice(None), slice(2)):
        mf.io.write_fields(tmp_path / "u.pvd", fom.solve(1, keep=keep), fom)
    assert len(list((tmp_path / "u_frames").iterdir())) == 2
    close(mf.pod(fom.with_(operator=np.eye(6)), [None]).times, np.linspace(0, 0.3, 5))


def test_advice_on_a_function_keeps_the_kind_of_its_error():
    for source, kind in [(lambda x: 1 if x else 0, ValueError), (lambda: 1, TypeError)]:
        with pytest.raises(kind, match="entry by entry"):
            finite_elements(Diffusion(ROD, source=source))
