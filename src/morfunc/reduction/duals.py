"""A projection that also reduces the dual problem of each output."""

from __future__ import annotations

from morfunc.errors import CertificationError
from morfunc.estimators.dual import Dual, PrimalDualBound
from morfunc.estimators.outputs import functional
from morfunc.models.history import History
from morfunc.models.lifting import Dirichlet
from morfunc.models.reduced import ReducedModel
from morfunc.models.stationary import StationaryModel
from morfunc.operators.affine import from_terms
from morfunc.operators.composed import AdjointOperator
from morfunc.parameters.samples import Mu
from morfunc.protocols import Model
from morfunc.reduction.bordering import GrowingSum
from morfunc.reduction.projection import Projection
from morfunc.vectors.array import Vectors


class PrimalDualProjection(Projection):
    """Each output has a dual basis of its own."""

    def __init__(self, model: Model) -> None:
        self._duals: list[tuple[Projection, GrowingSum, GrowingSum]] = []
        super().__init__(model)
        fom = self.fom
        steady = isinstance(fom, StationaryModel) and self._bound is not None
        if not steady or fom.outputs is None or not fom.outputs.range.dim:
            raise CertificationError(
                "dual=True needs a stationary, affine model with outputs and a coercivity bound"
            )
        parts = fom._coercive
        # All dual problems share one operator, and with it one factorization per parameter.
        adjoint = AdjointOperator(parts["operator"])
        for index in range(fom.outputs.range.dim):
            dual = Projection(
                StationaryModel(
                    adjoint,
                    from_terms(functional(fom.outputs, index)),
                    product=fom.product,
                    coercivity=1,
                    solver=fom.solver,
                    dirichlet=fom.dirichlet and Dirichlet(fom.dirichlet.dofs),
                )
            )
            cross = GrowingSum(parts["operator"], dual.basis, self.basis)
            self._duals.append((dual, cross, GrowingSum(parts["rhs"], dual.basis, None)))

    def append(self, trial: Vectors, test: Vectors) -> None:
        super().append(trial, test)
        for _, cross, _ in self._duals:
            cross.add_columns(trial)

    def enrich(self, mu: Mu) -> None:
        for dual, cross, load in self._duals:
            new = dual.new_in(dual.fom.solve(mu._part(dual.fom.parameters)))
            if len(new):
                cross.add_rows(new)
                load.add_rows(new)
                dual.append(new, new)

    def reduced(self, basis: Vectors | None = None, history: History | None = None) -> ReducedModel:
        rom = super().reduced(basis, history)
        duals = (
            Dual(dual.reduced(), cross.reduced(), load.reduced(), rom.parameters)
            for dual, cross, load in self._duals
        )
        return rom._bounded_by(PrimalDualBound(rom._estimator, tuple(duals)))  # type: ignore[arg-type]
