"""`BandBasis`: a growing Galerkin basis of a system, with its projection and its residuals."""

from __future__ import annotations

import numpy as np

from morfunc._base.checks import Array, read_only
from morfunc.estimators.residual import ResidualNorm
from morfunc.linalg.orthogonal import extend
from morfunc.operators.base import apply, apply_adjoint
from morfunc.operators.projected import columns_of
from morfunc.parameters.samples import Mu, Samples
from morfunc.systems.band.boundary import scaled
from morfunc.systems.band.estimator import ResponseEstimator
from morfunc.systems.band.regions import SplitRiesz
from morfunc.systems.band.setting import Setting
from morfunc.systems.base import System, form_of, projected
from morfunc.systems.equations.form import real_parts
from morfunc.systems.equations.pencil import dense, matrix_or_none
from morfunc.systems.equations.stack import Stack, groups_of, polynomial
from morfunc.vectors.array import Vectors, concat, vectors, wrap
from morfunc.vectors.numpy_space import NumpySpace
from morfunc.vectors.panels import Panels

#: What a solution adds to the basis is taken for the error of its solve below this fraction of it.
_NEW = 1e-12
#: Parameters at which a system is looked at, to see whether it is real.
_LOOKS = 3


class BandBasis:
    """The lifts of the boundary, and then vectors that are orthonormal in the setting's product."""

    def __init__(self, setting: Setting, training: Samples) -> None:
        self._setting, self._form = setting, form_of(setting.system)
        form, space = self._form, setting.system.space
        self._real = all(form.at(mu).real for mu in training[-_LOOKS:])
        self._groups = left, inputs, outputs, direct = groups_of(form)
        p, m = setting.system.shape
        self._b = [_columns(columns_of(term.operator)) for term in inputs]
        self._c = [_columns(apply_adjoint(term.operator, vectors(np.eye(p)))) for term in outputs]
        self._d = np.array([dense(columns_of(term.operator).data) for term in direct])
        self._all, self._free = Panels(space), Panels(space)
        self._left: Array = np.zeros((len(left), 0, 0))
        self._loads = concat([*self._b, *self._c])

        self._riesz = SplitRiesz(setting.formulation, setting.regions, setting.noise)
        norms, splitting = self._riesz.add(self._loads)
        self._noise = setting.noise.of_loads(self._loads, norms) + splitting
        self._ports = np.zeros((0, len(self._loads)))
        loads = [t for t in inputs for _ in range(m)] + [t for t in outputs for _ in range(p)]
        adjoints = [t for t, same in zip(left, setting.hermitian, strict=True) if not same]
        self._residual_terms = loads, left + adjoints
        ports, primal = np.eye(m + p, dtype=bool), np.arange(m + p) < m
        uses = [*[ports[:m]] * len(inputs), *[ports[m:]] * len(outputs)]
        uses += [primal | same for same in setting.hermitian] + [~primal] * len(adjoints)
        self._uses = read_only(np.vstack(uses))
        self._weights = _weights(setting) if setting.regions else None
        self._reach: Array = np.zeros((len(left), 0))
        self.lifts = setting.boundary.lifts.shape[1]
        if self.lifts:
            self._append(wrap(space, setting.boundary.lifts))

    def __len__(self) -> int:
        return len(self._all)

    def enrich(self, s: complex, mu: Mu, output: int, input_: int, room: int) -> complex:
        """Add at most `room` vectors, which make one entry exact at `s`; return that entry."""
        # Weighted equations can look singular where the plant's own do not.
        form, formulation = form_of(self._setting.plant).at(mu), self._setting.formulation
        solver, product = form.pencil.solver(s), formulation.free_product
        rows = [c[output] * np.conj(s) ** k if k else c[output] for k, c in enumerate(form.c)]
        dual = formulation.cleared(sum(rows[1:], rows[0]))
        before = len(self)
        state, adjoint = solver.solve(form.b[input_]), solver.solve_adjoint(dual)
        if (weights := self._setting.weights) is not None:
            adjoint = wrap(adjoint.space, adjoint.data / weights[:, None])
        for x in (state, adjoint):
            x = formulation.cleared(x)
            parts = concat(real_parts(x)) if self._real else x
            norms = parts.norm(product)
            order = np.argsort(-norms)[: np.count_nonzero(norms > _NEW * norms.max())]
            if len(order) and (left := room - len(self) + before):
                new = extend(self._free, parts[order], product, _NEW)[0][:left]
                if len(new):
                    self._free.append(new)
                    self._append(new)
        return complex(form.observed(state, s)[output, 0] + form.d[output, input_])

    def stack(self) -> Stack:
        """Return the projected system as arrays."""
        b, c = np.split(self._ports, [sum(map(len, self._b))], axis=1)
        inputs = np.array(np.split(b, len(self._b), axis=1))
        outputs = np.array(np.split(c.conj().T, len(self._c)))
        arrays = zip(self._groups, (self._left, inputs, outputs, self._d), strict=True)
        return Stack(*(polynomial(self._form, *pair) for pair in arrays))

    def estimator(self, safety: float) -> ResponseEstimator:
        loads, terms = self._residual_terms
        thetas = tuple(term.theta for term in loads), tuple(term.theta for term in terms)
        rest, *regions = (
            ResidualNorm(
                self._form.parameters, *thetas, read_only(self._setting.noise.inflation * c)
            )
            for c in self._riesz.coordinates
        )
        powers = read_only(np.array([term.power for term in loads + terms]))
        return ResponseEstimator(
            tuple(self.stack()),
            rest.with_(noise=read_only(self._noise)),
            tuple(regions),
            tuple(region.stiffness for region in self._setting.regions),
            None if self._weights is None else read_only(self._reach),
            powers,
            self._uses,
            self.lifts,
            self._setting.stability,
            safety,
        )

    def system(self) -> System:
        """Return the projected system, of the plant's kind."""
        system, fixed = self._setting.system, self._setting.boundary.dofs
        if len(fixed) and not self.lifts:
            # The basis is zero there. Without those rows and columns, symmetry shows.
            free = np.isin(np.arange(system.size), fixed, invert=True) * 1.0
            system = scaled(system, free, free)
        return projected(system, self._all.joined())

    def _append(self, new: Vectors) -> None:
        setting, old = self._setting, len(self)
        images = [apply(operator, new) for operator in setting.operators]
        self._all.append(new)
        adjoints = iter(images[len(setting.terms) :])
        blocks = []
        for q, same in enumerate(setting.hermitian):
            columns = self._all.inner(images[q])
            rows = (columns if same else self._all.inner(next(adjoints)))[:old].conj().T
            if same and self.lifts and old:
                lifts = apply(setting.operators[q], wrap(new.space, setting.boundary.lifts))
                rows = np.hstack([new.inner(lifts), rows[:, self.lifts :]])
            blocks.append(np.hstack([np.vstack([self._left[q], rows]), columns]))
        self._left = np.array(blocks)
        self._ports = np.vstack([self._ports, new.inner(self._loads)])
        by_vector = np.arange(len(images) * len(new)).reshape(len(images), -1).T.ravel()
        norms, splitting = self._riesz.add(concat(images)[by_vector])
        noise = setting.noise.of_images(new, norms.reshape(len(new), -1))
        self._noise = np.append(self._noise, noise.ravel() + splitting)
        if self._weights is not None:
            self._reach = np.hstack([self._reach, np.sqrt(self._weights @ abs(new.data) ** 2)])


def _weights(setting: Setting) -> Array | None:
    """Return for each term `w` with ``|z|ᵀ |A| |x| ≤ ‖z‖_w ‖x‖_w`` on the free rows."""
    matrices = [matrix_or_none(operator) for operator in setting.operators[: len(setting.terms)]]
    if any(matrix is None for matrix in matrices):
        return None
    free = np.isin(np.arange(setting.system.size), setting.boundary.dofs, invert=True) * 1.0
    return np.array([np.maximum(abs(m) @ free, abs(m).T @ free) for m in matrices])


def _columns(v: Vectors) -> Vectors:
    return wrap(v.space, np.array(dense(v.data))) if isinstance(v.space, NumpySpace) else v
