"""Features that meet: complex, in time, lifted, nonlinear, in a solver, without parameters."""

import functools
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.optimize
from outside import Native, seal
from support import close, laplacian

import morfunc as mf

N, STEPS, MU = 9, 4, 1.3
STIFFNESS, DAMPING = laplacian(N).toarray(), np.diag(np.linspace(0.1, 1, N))
MASS, LOAD = np.eye(N) + DAMPING, np.cos(np.arange(N)) + 1
CASES = [
    "plain",
    "complex timed",
    "complex timed lifted",
    "lifted cubic",
    "lifted cubic timed",
    "solver timed",
    "solver complex",
    "fixed",
    "fixed timed lifted",
    "fixed cubic",
]


def cube(u, mu):
    return u**3 / 10


class Case:
    """One family of models, and its solutions by dense NumPy."""

    def __init__(self, words):
        self.has = has = words.split().__contains__
        self.phase = 1 + 1j if has("complex") else 1
        k = MU if has("fixed") else mf.Parameter("k", 0.5, 2)
        matrix, vector = (Native, seal) if has("solver") else (np.array, np.array)
        operator = mf.affine([1, self.phase * k], map(matrix, [STIFFNESS, DAMPING]))
        if has("cubic"):
            operator += mf.NonlinearOperator(cube, N, stencil=np.arange(N))
        parts = {"rhs": vector(LOAD), "outputs": vector(LOAD), "product": matrix(STIFFNESS)}
        if has("lifted"):
            value = self.phase * k * (np.cos(mf.time) if has("timed") else 1)
            parts["dirichlet"] = mf.Dirichlet([0], mf.affine([value], [[1]]))
        if has("timed"):
            parts |= {"initial": vector(LOAD), "mass": matrix(MASS), "end_time": 1}
            fom = mf.InstationaryModel(operator, stepper=mf.ImplicitEuler(STEPS), **parts)
        else:
            fom = mf.StationaryModel(operator, **parts)
        self.mu, self.training = (None if has("fixed") else MU), fom.parameters.grid(14)
        self.fom = mf.deim(fom, self.training) if has("cubic") else mf.certify(fom)
        self.rom = mf.pod(self.fom, self.training)

    def _step(self, mass, before, t):
        matrix, load = mass + STIFFNESS + self.phase * MU * DAMPING, mass @ before + LOAD
        free, load = np.arange(N) >= self.has("lifted"), load.astype(matrix.dtype)
        matrix[~free], load[~free] = np.eye(N)[~free], self.phase * MU * np.cos(t)
        u = np.linalg.solve(matrix, load)
        if not self.has("cubic"):
            return u
        return scipy.optimize.root(lambda v: matrix @ v + free * cube(v, 0) - load, u, tol=1e-13).x

    @functools.cached_property
    def exact(self):
        if not self.has("timed"):
            return self._step(0 * MASS, LOAD, 0)[:, None]
        states = [np.where(np.arange(N) < self.has("lifted"), self.phase * MU, LOAD)]
        for n in range(1, STEPS + 1):
            states.append(self._step(STEPS * MASS, states[-1], n / STEPS))
        return np.transpose(states)

    def full(self, rom):
        return rom.reconstruct(rom.solve(self.mu)).dofs(slice(None))

    def check(self, rom):
        close(self.full(rom), self.exact, 1e-6)
        close(np.ravel(mf.sweep(rom, [self.mu]).outputs), LOAD @ self.exact, 1e-6)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(request.param)


def test_pod_and_greedy_find_the_solution(case):
    case.check(case.rom)
    with ThreadPoolExecutor(2) as pool:
        case.check(mf.greedy(case.fom, case.training, rtol=1e-8, pool=pool))


def test_a_reduced_model_is_reduced_again(case):
    again = mf.greedy(case.rom, case.training, rtol=1e-8)
    close(case.rom.reconstruct(case.full(again)).dofs(slice(None)), case.exact, 1e-6)
    assert again.certified == case.rom.certified


def test_the_smallest_basis_has_a_bound_that_holds(case):
    size = int(case.has("lifted"))
    nothing = case.fom.solve(case.mu)[:0]
    for rom in (mf.pod(case.fom, case.training, size=size), mf.project(case.fom, nothing)):
        assert rom.size == size
        close(case.full(rom), case.full(case.rom.truncate(size)))
        error = case.full(rom) - case.exact
        if not case.has("cubic"):
            assert np.vdot(error, STIFFNESS @ error).real ** 0.5 <= rom.estimate(case.mu)
        analysis = mf.error_analysis(rom, case.fom, [case.mu])
        close(analysis.errors, [[np.vdot(error, STIFFNESS @ error).real ** 0.5]], 1e-6)


def test_it_is_saved_and_loaded(case, tmp_path):
    for rom in (case.rom.truncate(int(case.has("lifted"))), case.rom):
        mf.save(rom, tmp_path / "rom.npz", external={"cube": cube})
        loaded = mf.load(tmp_path / "rom.npz", external={"cube": cube})
        assert np.array_equal(loaded.output(case.mu), rom.output(case.mu))
    case.check(loaded)


def test_a_solver_that_cannot_be_pickled_says_so_and_steps_without_the_pool():
    case = Case("solver timed")
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(mf.MorfuncWarning, match="cannot be sent"),
    ):
        case.check(mf.pod(case.fom, case.training, pool=pool))
