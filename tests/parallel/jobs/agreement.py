"""Distributed results equal serial ones: with every rank running this, or with rank 0 driving."""

import copy
import gc
import os
import pickle
import sys
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import parts
import pytest
from mpi4py import MPI
from outside import Sealed, Space
from parts import DIM, OWNED, SHARES, WORLD, whole
from support import Heat, K, Problem, blas_threads, close, reaction_diffusion

import morfunc as mf
from morfunc import testing
from morfunc.discretize import Grid, Inflow, Upwind, finite_volumes
from morfunc.parallel import DistributedOperator, DistributedSpace, distribute

warnings.simplefilter("error")
DRIVEN = sys.argv[1] == "driven"
made = mf.parallel.drive if DRIVEN else lambda factory: factory()
checks = []


def check(wanted=True):
    return checks.append if wanted else lambda function: None


def same_reduction(rom, expected, tol=1e-8):
    assert rom.history.selected == expected.history.selected
    small = pickle.loads(pickle.dumps(rom.with_(basis=None)))
    for mu in rom.parameters.random(2):
        close(
            whole(rom.reconstruct(small.solve(mu))), expected.reconstruct(expected.solve(mu)), tol
        )
        for member in ("output", "estimate", "estimate_output")[: 1 + 2 * expected.certified]:
            close(getattr(small, member)(mu), getattr(expected, member)(mu), 100 * tol)


@check(not DRIVEN or WORLD.size == 2)
def spaces_obey_the_laws():
    def identity(local):
        return mf.StationaryModel(mf.IdentityOperator(DistributedSpace(local)), None)

    testing.check_space(made(lambda: identity(SHARES[MPI.COMM_WORLD.rank])).space)
    if WORLD.size == 3:
        testing.check_space(DistributedSpace(Space(SHARES[WORLD.rank])), lambda x: Sealed(x[OWNED]))


@check(not DRIVEN)
def ranks_may_differ_in_type_and_nan_is_the_largest_entry():
    space, entries = DistributedSpace(SHARES[WORLD.rank]), np.ones((DIM, 1), complex)
    entries[-1] = 2j
    local = entries[OWNED] if entries[OWNED].imag.any() else entries[OWNED].real
    u = mf.VectorArray(space, local)
    close(u, entries)
    close(u.inner(np.ones(DIM)), [[DIM - 1 - 2j]])
    assert [part[0] for part in mf.VectorArray(space, abs(local) * 0 + 1).amax()] == [0, 1]
    assert np.isnan(space.amax(np.where(entries.imag, np.nan, 5)[OWNED])[1][0])
    assert max(blas_threads()) <= max(1, len(os.sched_getaffinity(0)) // WORLD.size)


@check(not DRIVEN and WORLD.size == 2)
def operators_obey_the_laws():
    space, matrix = DistributedSpace(1 + 2 * WORLD.rank), Problem(0, 4, True).terms[0]
    testing.check_operator(DistributedOperator(matrix[space.owned], space, halo=True))
    testing.check_operator(DistributedOperator(matrix[:2, space.owned], space, 2))
    testing.check_operator(mf.problems.burgers((3, 2), comm=WORLD).operator, entries=(0.1, 1))


@check()
def an_opaque_adapter_is_lifted():
    fom, serial = made(lambda: distribute(parts.rod())), parts.serial_rod()
    training = serial.parameters.grid(4)
    close(fom.output([1, 2]), serial.output([1, 2]))
    same_reduction(*(mf.greedy(model, training, size=3) for model in (fom, serial)))
    bare = (mf.certify(model.with_(product=None, coercivity=None)) for model in (fom, serial))
    same_reduction(*(mf.pod(model, training[:5], size=2) for model in bare))


@check()
def its_nonlinear_terms_are_interpolated_across_the_ghosts():
    def reduce(model):
        data = mf.snapshots(model, model.parameters.grid(2))
        return mf.pod(mf.deim(model, data, size=6), data, size=4)

    fom = made(lambda: distribute(parts.cubic_rod()))
    same_reduction(reduce(fom), reduce(parts.cubic_rod(serial=True)), 1e-7)


@check()
def rows_of_matrices_are_reduced_in_time_and_with_duals():
    for serial, options in [
        (Problem(1, DIM, complex_=True, symmetric=False, sparse=True).fom, {"dual": True}),
        (Heat(2, DIM, steps=2).fom, {}),
    ]:
        fom, training = made(lambda s=serial: parts.by_rows(s)), serial.parameters.random(6)
        same_reduction(*(mf.greedy(m, training, size=2, **options) for m in (fom, serial)))
    found, expected = (
        mf.error_analysis(mf.pod(m, training[:1], size=2), m, training[:1]) for m in (fom, serial)
    )
    close(found.errors, expected.errors, 1e-7)


@check()
def newton_works_on_rows_with_a_stencil():
    serial = reaction_diffusion(DIM)

    def factory():
        space, owned = DistributedSpace(SHARES[MPI.COMM_WORLD.rank]), parts.OWNED
        linear, nonlinear = serial.operator.terms
        rows = linear.matrix[owned] + nonlinear.with_(stencil=np.arange(DIM)[owned])
        load = mf.VectorArray(space, serial.rhs.apply([1]).to_numpy()[owned])
        solver = mf.solvers.Newton(solver=mf.solvers.CG())
        return mf.StationaryModel(DistributedOperator(rows, space, halo=True), load, solver=solver)

    close(made(factory).solve([2, 3]), serial.solve([2, 3]))


@check()
def burgers_goes_through_the_pipeline():
    def reduce(model):
        data = mf.snapshots(model, model.parameters.grid(3), compress=1e-7)
        return mf.pod(mf.deim(model, data, size=25, method="greedy"), data, size=14)

    fom = made(lambda: mf.problems.burgers((11, 5, 4), 12, comm=MPI.COMM_WORLD))
    serial = mf.problems.burgers((11, 5, 4), 12)
    u = serial.solve(1.3)
    assert np.array_equal(fom.solve(1.3), u)
    rom, expected = reduce(fom), reduce(serial)
    small = pickle.loads(pickle.dumps(rom.with_(basis=None)))
    # Mirrored cells tie as interpolation points, so the two models may differ by their errors.
    for model, coefficients in ((rom, small.solve(1.3)), (expected, expected.solve(1.3))):
        close(model.reconstruct(coefficients), u, 2e-4)
    close(rom.history.singular_values, expected.history.singular_values)


@check()
def slabs_have_boundaries_and_jacobians_and_may_be_empty():
    def model(shape, stepper, comm=None):
        operator = finite_volumes(
            lambda u, mu: u**2,
            Grid(shape),
            numerical_flux=Upwind(0),
            boundary=[(Inflow(K[0] / 10), "outflow"), ("outflow", Inflow(-0.5))],
            comm=comm,
        )
        initial = operator.sample(lambda x, y: np.sin(3 * x + y))
        return mf.InstationaryModel(operator, None, initial=initial, end_time=0.1, stepper=stepper)

    for case in [((2, 3), mf.ImplicitEuler(1)), ((7, 2), mf.RungeKutta4(2))]:
        fom = made(lambda case=case: model(*case, MPI.COMM_WORLD))
        close(fom.solve([3, 1]), model(*case).solve([3, 1]))


@check()
def an_error_on_one_rank_is_raised_on_all_and_the_job_goes_on():
    def function(u, mu):
        if mu["k"][0] > 5 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise ZeroDivisionError("too hot")
        return 2 * u

    def factory():
        local = mf.NonlinearOperator(function, 2, parameters=K, stencil=np.arange(2))
        return distribute(mf.StationaryModel(local, [2, 4]))

    fom = made(factory)
    with pytest.raises(ZeroDivisionError, match="too hot") as caught:
        fom.solve([6, 1])
    if WORLD.rank < WORLD.size - 1:
        assert f"on rank {WORLD.size - 1}" in caught.value.__notes__[0]
    close(fom.solve([1, 1]), [[1], [2]] * WORLD.size)

    def stepping():
        operator = finite_volumes(function, Grid(6), parameters=K, comm=MPI.COMM_WORLD)
        parts = {"initial": operator.sample(lambda x: 1 + 0 * x), "stepper": mf.ExplicitEuler(3)}
        return mf.InstationaryModel(operator, None, end_time=0.1, **parts)

    fom = made(stepping)
    with pytest.raises(ZeroDivisionError, match="too hot"):
        fom.solve([6, 1], keep=-1)
    close(fom.solve([1, 1], keep=-1), np.ones((6, 1)))


@check()
def misuse_is_named():
    def uneven():
        terms = [np.eye(2)] * (1 + MPI.COMM_WORLD.rank)
        return distribute(mf.StationaryModel(mf.affine([1] * len(terms), terms), [1, 1]))

    with pytest.raises(mf.InputError, match="pass halo=True"):
        made(lambda: DistributedOperator(np.eye(2, 9), DistributedSpace(2)))
    with pytest.raises(TypeError, match="communicator"):
        DistributedSpace(2, "world")
    fom = made(lambda: distribute(parts.rod()))
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(fom.space)
    if WORLD.size > 1:
        with pytest.raises(mf.InputError, match="same on all ranks"):
            made(uneven)
        with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError, match="pool of threads"):
            mf.snapshots(fom, [[1, 1]], pool=pool)
    if DRIVEN:
        with pytest.raises(TypeError, match="serial model"):
            made(parts.serial_rod)


@check(DRIVEN)
def the_pool_shares_the_loop():
    fom, serial = made(lambda: distribute(parts.rod())), parts.serial_rod()
    training, pool = serial.parameters.random(5000), mf.parallel.pool()
    ranks = set(pool.map(lambda _: MPI.COMM_WORLD.rank, range(20)))
    assert ranks <= set(range(1, WORLD.size) or [0])
    same_reduction(mf.greedy(fom, training, size=3, pool=pool), mf.greedy(serial, training, size=3))
    close(*(mf.snapshots(serial, training[:4], pool=p).vectors for p in (pool, None)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        close(
            whole(mf.snapshots(fom, training[:2], pool=pool).vectors[1]), serial.solve(training[1])
        )
    assert len(caught) == (WORLD.size > 1)


@check(DRIVEN)
def objects_are_freed_once_when_their_last_handle_goes():
    class Counter:
        """Its output tells how many solutions each rank has made, and how many it has freed."""

        parameters = mf.ParameterSpace()

        def __init__(self):
            self.space, self._made, self._freed = DistributedSpace(Space(1)), 0, []

        def solve(self, mu):
            data, self._made = Sealed(np.ones((1, 1))), self._made + 1
            weakref.finalize(data, self._freed.append, self._made)
            return mf.VectorArray(self.space, data)

        def output(self, mu):
            return MPI.COMM_WORLD.allgather((self._made, self._freed))

    box = made(Counter)
    first, second = box.solve(), box.solve()
    copies = [copy.copy(first), copy.deepcopy(first), first.with_(), copy.copy(first.data)]
    del first, second, copies[1:]
    assert box.output() == [(2, [2])] * WORLD.size
    assert copies[0].norm() ** 2 == pytest.approx(WORLD.size)
    copies.clear()
    gc.collect()
    assert box.output() == box.output() == [(2, [2, 1])] * WORLD.size


if DRIVEN:
    mf.parallel.pool()
for function in checks:
    function()
if not WORLD.rank:
    print(f"{len(checks)} checks passed on {WORLD.size} ranks")
