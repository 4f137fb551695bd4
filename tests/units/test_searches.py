"""Tolerances that have a scale, starting guesses, and bounds that count the mass."""

import numpy as np
import pytest
import scipy.linalg
from support import Heat, K, Problem, S, close, laplacian

import morfunc as mf
from morfunc.discretize import Diffusion, Integral, Mesh, finite_elements


def errors(fom, rom, mu):
    return np.linalg.norm((fom.solve(mu) - rom.reconstruct(rom.solve(mu))).norm(fom.product))


def relative_bounds(fom, rom, training):
    norms = [np.linalg.norm(fom.solve(mu).norm(fom.product)) for mu in training]
    found = [rom.estimate(mu) if rom.certified else errors(fom, rom, mu) for mu in training]
    return np.divide(found, norms)


@pytest.mark.parametrize(
    "options", [{}, {"lazy": 5}, {"dual": True}, {"criterion": "error"}], ids=str
)
def test_accuracy_holds_at_each_parameter_however_small_its_solution(block, options):
    fom = block.with_(rhs=mf.Parameter("load", 1e-8, 1e8, scale="log") * block.rhs)
    fom = fom.with_(coercivity=None) if "criterion" in options else fom
    training = fom.parameters.random(40)
    rom = mf.greedy(fom, training, accuracy=1e-3, **options)
    assert rom.history.reason == "accuracy"
    assert relative_bounds(fom, rom, training).max() <= 1e-3
    assert relative_bounds(fom, rom.truncate(rom.size - 1), training).max() > 0.99e-3


def test_accuracy_holds_for_trajectories_and_on_a_validation_set():
    fom = Heat(0, dim=30).fom
    validation = fom.parameters.random(20)
    rom = mf.adaptive_greedy(fom, accuracy=0.1, validation=validation, modes=3)
    assert rom.history.reason == "accuracy"
    assert relative_bounds(fom, rom, [*validation, *rom.history.training]).max() <= 0.1


def test_a_solution_that_is_zero_at_some_parameter_is_no_obstacle(block):
    fom = block.with_(rhs=S * block.rhs)
    assert mf.greedy(fom, fom.parameters.grid(3), accuracy=1e-4).history.reason == "accuracy"
    with pytest.raises(mf.InputError, match="accuracy must be finite"):
        mf.greedy(fom, fom.parameters.grid(3), accuracy=-1)


def chip(ambient=293.15, side=5e-3, **changes):
    k, h = mf.Parameter("k", 1, 400, size=2, scale="log"), mf.Parameter("h", 10, 1e4, scale="log")
    regions = {"die": lambda x, y: y > side / 2, "case": lambda x, y: y < side / 2}
    problem = Diffusion(
        Mesh.box((8, 8), [(0, side)] * 2, regions=regions),
        diffusion={"die": k[0], "case": k[1]},
        source={"die": lambda x, y: 2e5 * (x < side / 2)},
        robin={"bottom": h},
        neumann={"bottom": ambient * h},
        outputs=[Integral({"die": 1}, mean=True)],
    ).with_(**changes)
    return mf.certify(finite_elements(problem, stepper=problem.end_time and mf.ImplicitEuler(20)))


def test_in_kelvin_the_defaults_resolve_the_rise_and_rtol_alone_warns():
    fom, cold = chip(), chip(ambient=0)
    training = fom.parameters.grid(4)
    rom = mf.greedy(fom, training)
    assert rom.history.reason == "rtol"
    assert rom.history.errors[-1] <= 1e-6 * rom.history.errors[0]
    assert relative_bounds(fom, rom, training).max() <= 1e-6
    for mu in training:
        close(rom.reconstruct(rom.solve(mu)).to_numpy() - 293.15, cold.solve(mu), 1e-4)
    with pytest.warns(mf.MorfuncWarning, match="refers to an empty basis.*accuracy="):
        mf.greedy(fom, training, rtol=1e-4)


def test_a_default_search_resumes_to_the_same_result(tmp_path):
    fom = chip()
    whole = mf.greedy(fom, training := fom.parameters.grid(3), checkpoint=tmp_path / "whole")

    def stop(state):
        if state.done == whole.size - 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mf.greedy(fom, training, checkpoint=tmp_path / "parts", progress=stop)
    resumed = mf.greedy(fom, training, checkpoint=tmp_path / "parts")
    assert resumed.history.selected == whole.history.selected


def two_fields(stiff, weak, load):
    n, rng = 30, np.random.default_rng(0)
    rod, spots = laplacian(n).toarray(), [np.diag(rng.random(n) < 0.3) / 9 for _ in range(2)]
    terms = [[rod, rod], [spots[0], 0 * rod], [0 * rod, spots[1]]]
    operator = mf.affine([1, *K], [scipy.linalg.block_diag(stiff * a, weak * b) for a, b in terms])
    return mf.StationaryModel(operator, np.repeat([stiff, load * weak], n))


@pytest.mark.parametrize(
    "reduce", [mf.pod, lambda fom, training: mf.greedy(mf.certify(fom), training)]
)
def test_the_equations_of_uncoupled_fields_may_be_1e20_apart(reduce):
    fom = two_fields(1e11, 1e-9, 1e-3)
    rom, exact = reduce(fom, fom.parameters.random(60)), two_fields(1, 1, 1e-3).solve([2, 3])
    for rows in (slice(30), slice(30, None)):
        close(rom.reconstruct(rom.solve([2, 3])).dofs(rows), exact.dofs(rows), 1e-5)


@pytest.mark.parametrize("reduce", [mf.pod, mf.greedy])
def test_a_field_that_the_norm_ignores_gets_a_warning(reduce):
    fom = two_fields(1, 1, 1e-15)
    with pytest.warns(mf.MorfuncWarning, match="product= in which each field has a like weight"):
        reduce(fom, fom.parameters.random(40))


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 3, 1e5, 1e9])
def test_a_coupled_equation_in_other_units_gives_the_same_reduced_model(factor):
    n, unit = 12, np.eye(12)
    coupled = np.kron(np.eye(2), laplacian(n).toarray()) + np.kron([[0, 9], [-9, 0]], unit)
    operator = mf.affine([1, *K], [coupled, *(np.diag(np.arange(2 * n) % 5 == i) for i in (0, 1))])
    roms, mu = [], [2, 3]
    for rows in (np.eye(2 * n), np.diag(np.repeat([1, factor], n))):
        model = mf.StationaryModel(rows @ operator, rows @ np.ones(2 * n))
        fom, training = mf.certify(model), model.parameters.random(30)
        roms.append([mf.pod(model, training, size=4), rom := mf.greedy(fom, training, size=4)])
        assert errors(fom, rom, mu) <= rom.estimate(mu)
    for plain, scaled in zip(*roms, strict=True):
        close(scaled.reconstruct(scaled.solve(mu)), plain.reconstruct(plain.solve(mu)))


def test_a_test_basis_is_for_the_equations_as_they_were_given():
    p, rows = Problem(0, dim=12), np.diag(np.repeat([1, 50], 6))
    trial, test = p.draw(12, 3), p.draw(12, 3)
    rom = mf.project(mf.StationaryModel(rows @ p.fom.operator, p.fom.rhs), trial, test_basis=test)
    expected = np.linalg.solve(test.T @ rows @ p.matrix(p.mu) @ trial, test.T @ p.load(p.mu))
    close(rom.reconstruct(rom.solve(p.mu)), trial @ expected)


def membrane(**options):
    """``-u'' = -k / u`` with ``u = 1`` at both ends."""
    n, k = 30, mf.Parameter("k", 0.1, 1.5)
    pull = mf.NonlinearOperator(lambda u, mu: mu["k"] / u, n, parameters=k, stencil=np.arange(n))
    return mf.StationaryModel(
        n**2 * laplacian(n) + pull, n**2 * np.eye(n)[[0, -1]].sum(0), **options
    )


@pytest.mark.parametrize("options", [{}, {"dirichlet": mf.Dirichlet([0, -1], 1)}], ids=["", "held"])
@pytest.mark.parametrize("reduce", [mf.pod, mf.greedy])
def test_a_guess_serves_snapshots_reductions_and_the_reduced_model(reduce, options, tmp_path):
    fom = membrane(guess=1, product=laplacian(30), **options)
    data = mf.snapshots(fom, fom.parameters.grid(8), folder=tmp_path)
    rom, u = reduce(mf.deim(fom, data), data, size=5), fom.solve(1.2).to_numpy()
    close((900 * laplacian(30) @ u)[1:-1], -1.2 / u[1:-1])
    close(rom.reconstruct(rom.solve(1.2)), u, 1e-6)
    close(rom.reconstruct(mf.sweep(rom, [1.2], solutions=True).solutions), u, 1e-6)
    close(rom.truncate(3).reconstruct(rom.truncate(3).solve(1.2)), u, 1e-2)


def test_a_guess_chooses_the_branch_and_its_absence_is_named(tmp_path):
    square = mf.NonlinearOperator(lambda u, mu: u * u, 1)
    for guess in (-1, [1], 1 - 2 * K[0]):
        model = mf.StationaryModel(square, K[0] * np.ones(1), guess=guess)
        found = mf.snapshots(model, [[4, 1]], folder=tmp_path).vectors
        close(found, [[2 if guess == [1] else -2]])
    with pytest.raises(mf.errors.ConvergenceError, match="guess="):
        membrane().solve(1)


@pytest.mark.parametrize("cooling", [0, 1e-6, 10, mf.Parameter("h", 0, 1e3)], ids=str)
def test_an_insulated_or_weakly_cooled_body_has_a_sharp_bound(cooling):
    robin, neumann = {"bottom": cooling}, {"bottom": 293.15 * cooling}
    fom = chip(robin=robin, neumann=neumann, capacity=3.6e6, initial=293.15, end_time=1)
    rom = mf.greedy(fom, fom.parameters.grid(3), size=12)
    for mu in fom.parameters.random(5):
        assert errors(fom, rom, mu) <= rom.estimate(mu) <= 100 * errors(fom, rom, mu)
        assert (abs(fom.output(mu) - rom.output(mu)) <= rom.estimate_output(mu)).all()


def test_a_quench_takes_few_vectors():
    fom = chip(source=None, capacity=3.6e6, initial=600, end_time=0.1)
    rom = mf.greedy(fom, fom.parameters.grid(2), modes=2)
    assert rom.history.reason == "rtol"
    assert rom.size < fom.space.dim / 2


def test_credit_for_the_mass_does_not_outlive_the_mass():
    rod = laplacian(9).toarray()
    model = mf.InstationaryModel(
        K[0] * rod, np.ones(9), initial=np.arange(9), end_time=1, stepper=mf.ImplicitEuler(5)
    )
    for changes in ({"mass": np.eye(9) / 1e4}, {"end_time": 1e3}, {"stepper": mf.ImplicitEuler(1)}):
        fom = mf.certify(model).with_(**changes)
        rom = mf.pod(fom, [[1, 1]], size=2)
        assert errors(fom, rom, [0.1, 1]) <= rom.estimate([0.1, 1])
    rod[[0, -1], [0, -1]] = 1
    insulated = mf.certify(model.with_(operator=K[0] * rod))
    assert insulated.coercivity([1, 1]) == 0
    assert insulated.with_(mass=np.eye(9) / 1e4).coercivity is None
    again = mf.greedy(rom := mf.pod(insulated, [[1, 1]], size=4), [[1, 1]], size=2)
    assert errors(rom, again, [3, 1]) <= again.estimate([3, 1])


@pytest.mark.parametrize("massless", [0, 3])
def test_a_mass_that_is_semidefinite_as_a_whole_may_have_a_term_of_either_sign(massless):
    capacity, part = (np.diag(1.0 * (np.arange(20) < n)) for n in (20 - massless, 8))
    model = mf.InstationaryModel(
        99 * laplacian(20),
        np.ones(20),
        initial=np.ones(20),
        end_time=1,
        stepper=mf.ImplicitEuler(9),
        mass=capacity + 0.3 * S * part,
    )
    fom = mf.certify(model)
    rom = mf.greedy(fom, [-1, 1], size=3)
    assert all(errors(fom, rom, s) <= rom.estimate(s) for s in (-1, 0, 0.4))
    with pytest.raises(mf.CertificationError, match="-9"):
        rom.estimate(-9)
    with pytest.warns(mf.MorfuncWarning, match="semidefinite as a whole"):
        mf.pod(mf.certify(model.with_(mass=capacity + 2 * S * part)), [0])


@pytest.mark.parametrize(
    "reduce",
    [
        mf.pod,
        mf.greedy,
        lambda *given: mf.greedy(*given, dual=True),
        lambda m, _: mf.project(m, np.eye(4)),
    ],
)
def test_a_corrected_model_keeps_its_correction_when_it_is_reduced_again(reduce):
    p = Problem(0, dim=12, symmetric=False)
    training = p.fom.parameters.random(30)
    first = mf.greedy(p.fom, training, size=4, dual=True)
    second = reduce(first, training)
    close(second.output(p.mu), first.output(p.mu))
    for cut in (second.truncate(2), mf.pod(second, training, size=1)):
        assert (abs(first.output(p.mu) - cut.output(p.mu)) <= cut.estimate_output(p.mu)).all()


def test_a_coefficient_that_turns_complex_between_the_check_points_gets_no_bound():
    theta = mf.expression(lambda mu: 5j if mu["s"] == 0.123 else 1.0, S)
    skew = np.eye(5, k=1) - np.eye(5, k=-1)
    rom = mf.project(
        mf.certify(mf.StationaryModel(laplacian(5) + theta * skew, np.ones(5))), np.ones(5)
    )
    with pytest.raises(mf.CertificationError, match=r"0\.123"):
        rom.estimate(0.123)


def test_a_weak_indefinite_field_beside_a_strong_one_is_not_taken_for_round_off():
    matrix = np.array([[1e18, 1, 0], [-1, -1e-18, 0], [0, 0, 1]])
    with pytest.raises(mf.CertificationError):
        mf.certify(mf.StationaryModel(K[0] * matrix + np.diag([0, 1e-20, 1]), np.ones(3)))
