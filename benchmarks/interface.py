"""What morfunc's interface costs, against the same calls to the solver, at 100,000 unknowns.

python benchmarks/interface.py fenicsx|dealii|dune|ngsolve, in an environment that has the solver.
"""

import itertools
import sys
from pathlib import Path

import report

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
import any_solver

OPTIONS = {
    "fenicsx": {"resolution": 156},
    "dealii": {"resolution": 223, "solver": "cg"},
    "dune": {"resolution": 50, "solver": "cg"},
    "ngsolve": {"resolution": 158},
}


def petsc_calls(terms):
    from petsc4py import PETSc

    def solve(thetas, b):
        total = terms[0].matrix.copy()
        total.scale(thetas[0])
        for theta, term in zip(thetas[1:], terms[1:], strict=True):
            total.axpy(theta, term.matrix, PETSc.Mat.Structure.UNKNOWN)
        ksp, x = PETSc.KSP().create(), b.duplicate()
        ksp.setOperators(total)
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        ksp.solve(b, x)
        return x

    return solve, lambda matrix, x: matrix @ x


def bound_calls(terms):
    def solve(thetas, b):
        total = type(terms[0].matrix).sum(thetas, [term.matrix for term in terms])
        return total.solver("cg", 1e-12)(b)

    return solve, lambda matrix, x: matrix.multiply(x)


def ngsolve_calls(terms):
    def solve(thetas, b):
        total = terms[0].matrix.CreateMatrix()
        total.AsVector()[:] = 0
        for theta, term in zip(thetas, terms, strict=True):
            total.AsVector().Add(term.matrix.AsVector(), theta)
        return (total.Inverse(terms[0].fes.FreeDofs(), inverse="sparsecholesky") * b).Evaluate()

    return solve, lambda matrix, x: (matrix * x).Evaluate()


def main(solver):
    report.header()
    fom = any_solver.build(solver, **OPTIONS[solver])
    calls = {"fenicsx": petsc_calls, "ngsolve": ngsolve_calls}.get(solver, bound_calls)
    solve, multiply = calls(fom.operator.terms)

    def directly(mu):
        (b,) = fom.rhs.apply([1], mu).data
        return solve([theta(mu) for theta in fom.operator.coefficients], b)

    # Two parameters take turns, so that no solve finds the factorization of the one before.
    mus = fom.parameters.random(2)
    u = fom.solve(mus[1])
    gap = (u - u.with_(data=(directly(mus[1]),))).norm()[0] / u.norm()[0]
    report.check(f"{solver}, {fom.space.dim:,} unknowns", f"agree to {gap:.0e}", gap < 1e-8)
    theirs, ours = itertools.cycle(mus), itertools.cycle(mus)
    rivals = {
        "assemble and solve": (lambda: directly(next(theirs)), lambda: fom.solve(next(ours))),
        "one product with a matrix": (
            lambda: multiply(fom.product.matrix, u.data[0]),
            lambda: fom.product.apply(u),
        ),
    }
    for (name, pair), rounds in zip(rivals.items(), (15, 1000), strict=True):
        direct, cost = report.overhead(*pair, rounds)
        text = f"directly {report.duration(direct)}, through morfunc {cost:+.1f} %"
        report.check(f"  {name}", text, cost < 5)
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1])
