"""The laws of `Model` and its optional abilities. The docstring of each check states its law."""

from __future__ import annotations

import warnings

import numpy as np

from morfunc._base.checks import supports
from morfunc.errors import AbilityError, SolverError
from morfunc.formulation.constraint import solver_for
from morfunc.models.judging import is_judged_by_outputs
from morfunc.models.online import CorrectsOutputs
from morfunc.models.statement import WrapsModel, inner_model, statement_of
from morfunc.operators.base import UNIT, apply
from morfunc.operators.fixed import assemble
from morfunc.parameters.space import as_parameter_space
from morfunc.protocols import (
    Model,
    Projectable,
    SupportsOutput,
    SupportsStream,
    SupportsTimes,
)
from morfunc.reduction.projection import project
from morfunc.testing.harness import expect_members, expect_no_memory, read, result_of, rounding
from morfunc.testing.law import (
    ROUGH,
    Case,
    agree,
    check_all,
    expect,
    largest,
    laws,
    skip,
    skipped_on,
)
from morfunc.testing.model_trial import SOLVED, ModelTrial, having
from morfunc.testing.reduced_laws import REDUCED_LAWS
from morfunc.vectors.array import SPACE_MEMBERS, concat, entries_of, weigh


def members(s: ModelTrial, case: Case) -> None:
    """A model has a space, parameters and `solve`."""
    expect_members(s.model, ("space", "parameters", "solve"))
    expect_members(s.model.space, SPACE_MEMBERS)
    as_parameter_space(s.model.parameters)


def solve(s: ModelTrial, case: Case) -> None:
    """solve gives one or more finite vectors of the model's space."""
    expect(s.solve(s.mu(case)).shape[1], "solve gave no vector")


def results_are_not_overwritten(s: ModelTrial, case: Case) -> None:
    """A solution stays as it is when the model is solved again."""
    mu, *_, far = s.points(case)
    u = s.model.solve(mu)
    before = read(u.space, u.data)
    s.solve(far)
    agree("the earlier solution", read(u.space, u.data), before, 0)


def depends_on_mu_alone(s: ModelTrial, case: Case) -> None:
    """A solution does not depend on what was solved before."""
    mu = s.mu(case)
    if mu:
        expect_no_memory(case, "the solution", s.solve, mu, SOLVED)
    else:
        agree("the second solution", s.solve(mu), s.solve(mu), SOLVED)


def output(s: ModelTrial, case: Case) -> None:
    """output gives a finite array, of one shape for all parameters, that is the caller's own."""
    having(s.model, SupportsOutput)
    mu, *_, far = s.points(case)
    s.solve(mu)
    first = s.model.output(mu)
    axes = (2, 3) if is_judged_by_outputs(s.model) else (1, 2)
    expect(isinstance(first, np.ndarray) and first.ndim in axes, f"output gave {first!r}")
    expect(np.isfinite(first).all(), "output gave NaN or inf")
    kept = first.copy()
    if first.flags.writeable:
        first += 1 + abs(first)
    agree("the output after a write to an earlier one", s.model.output(mu), kept, SOLVED)
    s.solve(far)
    agree("the output after a solve elsewhere", s.model.output(mu), kept, SOLVED)
    other = s.model.output(far)
    expect(np.shape(other) == kept.shape, f"output has shapes {kept.shape} and {np.shape(other)}")


def times(s: ModelTrial, case: Case) -> None:
    """The times rise, and there is one for each vector of a solution and column of the outputs."""
    times, mu = np.asarray(having(s.model, SupportsTimes).times), s.mu(case)
    expect(times.shape == s.solve(mu).shape[1:] and (np.diff(times) > 0).all(), f"they are {times}")
    if supports(s.model, SupportsOutput) and (outputs := s.model.output(mu)).size:
        expect(outputs.shape[1:] == times.shape, f"the outputs have shape {outputs.shape}")


def stream(s: ModelTrial, case: Case) -> None:
    """stream yields the vectors of solve one by one, and leaves those that it has yielded alone."""
    with skipped_on(AbilityError):
        states = list(having(s.model, SupportsStream).stream(mu := s.mu(case)))
    found = np.hstack([result_of("stream", u, s.model.space, 1) for u in states])
    agree("the streamed states", found, s.solve(mu), SOLVED)


def equations(s: ModelTrial, case: Case) -> None:
    """The solution satisfies the model's equations, and the output is that of the solution."""
    parts, mu = s.stationary(), s.mu(case)
    operator, u, load = parts["operator"], s.model.solve(mu), apply(parts["rhs"], UNIT, mu)
    left = parts.stated.cleared(load - apply(operator, u, mu)).norm()[0]
    start = apply(parts["guess"], UNIT, mu) if "guess" in parts else u * 0
    scale = load.norm()[0] + apply(operator, start, mu).norm()[0]
    allowed = SOLVED * scale + 100 * rounding(lambda v: apply(operator, v, mu), u)
    expect(left <= allowed, f"the residual is {left:.1e}, of {scale:.1e}")
    corrected = supports(s.model, WrapsModel) and supports(s.model.estimator, CorrectsOutputs)
    if supports(s.model, SupportsOutput) and not corrected:
        agree("the output", s.model.output(mu), parts.outputs(u, mu), SOLVED)


def coercivity(s: ModelTrial, case: Case) -> None:
    """The coercivity bound is positive, and below <v, A v> / <v, v> for any vector tried."""
    parts, mu = s.stationary(), s.mu(case)
    if parts.stated.coercivity is None or not parts["operator"].linear:
        skip("the model has no coercivity bound")
    bound, product = parts.stated.coercivity(mu), parts.stated.product
    expect(bound > 0, f"the bound is {bound}")
    # Inverse iteration leans toward the vectors for which the operator is weakest.
    operator, form = assemble(parts["operator"], mu), parts.formulation
    solve = solver_for(operator, parts.solver, form.constraint)
    tried = [form.cleared(s.model.solve(mu))]
    for _ in range(8):
        last = tried[-1] / (tried[-1].norm()[0] or 1)
        tried.append(solve(weigh(product, last), None, None))
    v = concat(tried)
    energies, squares = v.pairwise_inner(apply(operator, v)).real, v.norm(product) ** 2
    quotient = (energies[squares > 0] / squares[squares > 0]).min(initial=np.inf)
    expect(bound <= quotient * (1 + SOLVED), f"the bound is {bound}, but a vector has {quotient}")


def parts(s: ModelTrial, case: Case) -> None:
    """The sides fit the parts, and with_parts(parts) has the model's solutions."""
    model, mu = having(inner_model(s.model), Projectable), s.mu(case)
    with skipped_on(AbilityError):
        rebuilt = model.with_parts(dict(statement_of(model)))
    agree("the solution from the same parts", ModelTrial(rebuilt).solve(mu), s.solve(mu), SOLVED)


def projection(s: ModelTrial, case: Case) -> None:
    """A projection onto a basis that holds a solution has that solution, and its outputs."""
    model, (mu, *_, far) = having(inner_model(s.model), Projectable), s.points(case)
    # Slow terms and lacking bounds break no law, and an indefinite model may project badly.
    with skipped_on(AbilityError, SolverError), warnings.catch_warnings(action="ignore"):
        rom = project(model, concat([model.solve(mu), model.solve(far)]))
        found, expected = rom.reconstruct(rom.solve(mu)), s.solve(mu)
    agree("the reconstructed solution", entries_of(found), expected)
    if supports(model, SupportsOutput):
        outputs = model.output(mu)
        agree("the output", rom.output(mu), outputs, ROUGH, largest(outputs) + largest(expected))


MODEL_LAWS = laws(ModelTrial, globals()) + REDUCED_LAWS


def check_model(model: Model, *, full: Model | None = None) -> tuple[str, ...]:
    """Check the laws of a model and of each ability it has; return those that applied.

    It takes about 350 solves, so give it a coarse mesh.

    Parameters
    ----------
    full
        The model that a reduced one stands for. Certified estimates must be above the true errors,
        less 1e-7 of the solution for the solvers' tolerances.

    Examples
    --------
    >>> import morfunc as mf
    >>> "coercivity" in mf.testing.check_model(mf.problems.thermal_block((2, 1), resolution=2))
    True
    """
    __tracebackhide__ = True
    return check_all(MODEL_LAWS, ModelTrial(model, full=full))
