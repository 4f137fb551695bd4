import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from outside import Applied, Native, seal, unseal
from support import STEPPERS, Heat, K, close, heats, laplacian, spd

import morfunc as mf

ORDERS = dict(zip(STEPPERS, [1, 2, 1, 4], strict=True))


def manufactured(stepper, nonlinear):
    """A model whose solution is (sin 2t, exp -t, 1 + t²), with every kind of part."""
    t, rng = mf.time, np.random.default_rng(0)
    mass, a, b = (spd(rng, 3) for _ in range(3))
    u, rate = [np.sin(2 * t), np.exp(-t), 1 + t * t], [2 * np.cos(2 * t), -np.exp(-t), 2 * t]
    operator = a + t * b
    rhs = mf.affine(rate, mass.T) + mf.affine(u, a.T) + t * mf.affine(u, b.T)
    if nonlinear:
        operator += mf.NonlinearOperator(lambda u, mu: u**3, 3, stencil=np.arange(3))
        rhs += mf.affine([x**3 for x in u], np.eye(3))
    return mf.InstationaryModel(
        operator, rhs, initial=[0, 1, 1], end_time=1, stepper=stepper, mass=mass
    )


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("kind", STEPPERS)
def test_each_stepper_has_its_order(kind, nonlinear):
    errors = []
    for steps in (40, 80):
        model = manufactured(kind(steps), nonlinear)
        t = model.times
        exact = [np.sin(2 * t), np.exp(-t), 1 + t**2]
        errors.append(abs(model.solve().to_numpy() - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[kind], abs=0.2)


@settings(max_examples=15)
@given(heats)
def test_states_and_outputs_are_those_of_a_plain_loop(p):
    states = p.trajectory(p.mu)
    close(p.fom.solve(p.mu), states)
    close(p.fom.output(p.mu), (1 + p.fom.times) * (p.outputs(p.mu) @ states))


@pytest.mark.parametrize("keep", [-1, 0, [5, 2, 2], slice(None, None, 3), []])
def test_keep_selects_states_of_full_and_reduced_models(keep):
    p = Heat(0)
    for model in (p.fom, mf.project(p.fom, p.draw(9, 4))):
        close(model.solve(p.mu, keep=keep), model.solve(p.mu)[keep], 1e-14)
        close(np.hstack(list(model.stream(p.mu))), model.solve(p.mu), 1e-14)


@pytest.mark.parametrize(
    "run", [lambda m: m.solve(keep=-1), lambda m: m.output(), lambda m: sum(map(len, m.stream()))]
)
def test_memory_does_not_grow_with_the_steps(run):
    n = 20_000
    model = mf.InstationaryModel(
        laplacian(n),
        np.ones(n),
        initial=None,
        end_time=1,
        stepper=mf.RungeKutta4(100),
        outputs=np.ones(n),
    )
    tracemalloc.start()
    run(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * 8 * n


@pytest.mark.parametrize("kind", STEPPERS)
def test_one_factorization_serves_all_steps(kind, factorizations):
    model = mf.InstationaryModel(
        K[0] * laplacian(30),
        np.sin(mf.time) * np.ones(30),
        initial=np.ones(30),
        end_time=0.1,
        stepper=kind(20),
        mass=laplacian(30) + scipy.sparse.eye_array(30),
    )
    model.solve([1, 1])
    assert factorizations == [30]


@pytest.mark.parametrize("kind", [Applied, Native])
@pytest.mark.parametrize("stepper", [mf.CrankNicolson(5), mf.RungeKutta4(5)])
def test_steppers_and_reductions_work_on_an_opaque_space(kind, stepper):
    rng = np.random.default_rng(0)
    a, mass, f = spd(rng, 6), spd(rng, 6), rng.random(6)
    found = []
    for operator, vector in ((kind, seal), (np.array, mf.vectors)):
        model = mf.InstationaryModel(
            K[0] * operator(a) + operator(mass),
            mf.time * vector(f),
            initial=vector(f**2),
            end_time=0.1,
            stepper=stepper,
            mass=operator(mass),
        )
        rom = mf.pod(model, mf.snapshots(model, [[1, 1], [2, 1]], compress=1e-10), size=3)
        found.append([unseal(model.solve([3, 1])), unseal(rom.reconstruct(rom.solve([3, 1])))])
    close(*found, 1e-7)


def test_a_blow_up_names_the_step_and_the_parameter():
    # Each step multiplies the state by 1 - 1e100.
    model = mf.InstationaryModel(
        K[0] * np.eye(2), None, initial=[1, 1], end_time=1e101, stepper=mf.ExplicitEuler(10)
    )
    rom = mf.project(model, np.eye(2))
    runs = [model.solve, model.output, rom.solve, lambda mu: rom.solve(mu, keep=-1)]
    for run in (*runs, lambda mu: mf.sweep(rom, [[1e-101, 1], mu])):
        with pytest.raises(mf.SolverError, match=r"'k': \[1.0, 2.0\].*step 4 of 10.*blew up"):
            run([1, 2])


def test_a_singular_step_is_named():
    model = mf.InstationaryModel(
        -mf.time * np.eye(1), None, initial=[1], end_time=2, stepper=mf.ImplicitEuler(4)
    )
    for singular in (model, mf.project(model, [1])):
        with pytest.raises(mf.SolverError, match=r"step 4 of 4.*singular"):
            singular.solve()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stepper": mf.ImplicitEuler}, "such as ImplicitEuler"),
        ({"end_time": 0}, "end_time must be positive"),
        ({"end_time": np.inf}, "finite"),
        ({"initial": [1, 2]}, "initial value must have shape"),
        ({"initial": mf.time * np.ones(9)}, "initial cannot depend"),
        ({"mass": np.eye(2)}, "mass must be linear, of the operator's shape"),
        ({"mass": mf.time * np.eye(9)}, "mass cannot depend"),
    ],
)
def test_bad_parts_are_named(changes, message):
    with pytest.raises(mf.MorfuncError, match=message):
        Heat(0).fom.with_(**changes)


def test_bad_step_counts_and_indices_are_named():
    with pytest.raises(mf.InputError, match="time steps must be at least 1"):
        mf.ImplicitEuler(0)
    with pytest.raises(IndexError, match="index 8 is out of range for 8 states"):
        Heat(0).fom.solve([1, 1, 0], keep=8)


def test_models_survive_pickling():
    p = Heat(0)
    rom = mf.project(p.fom, p.draw(9, 3))
    copies = pickle.loads(pickle.dumps((p.fom, rom)))
    assert copies == (p.fom, rom)
    assert copies[1].estimate(p.mu) == pytest.approx(rom.estimate(p.mu))


def test_a_blow_up_between_kept_states_is_traced_to_its_step():
    growth = mf.NonlinearOperator(lambda u, mu: -(u**2), 1)
    model = mf.InstationaryModel(
        growth, None, initial=[2], end_time=40, stepper=mf.ExplicitEuler(40)
    )
    u, first = 2.0, 0
    while u < np.inf:
        u, first = u + u * u, first + 1
    for keep in (None, -1):
        with pytest.raises(mf.SolverError, match=f"in step {first} of 40"):
            model.solve(keep=keep)


def test_a_stream_keeps_some_states_in_the_order_of_time():
    p = Heat(0, steps=40)
    for model in (p.fom, mf.project(p.fom, p.draw(9, 3))):
        kept = np.hstack(list(map(np.asarray, model.stream(p.mu, keep=[-1, 3, 3, 0]))))
        close(kept, model.solve(p.mu)[[0, 3, 40]])
