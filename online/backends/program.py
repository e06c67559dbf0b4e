"""One step's optimisation problem in the sparse conic form that libraries take."""

import numpy as np
from scipy.sparse import csc_matrix, triu

from ...schema import Sizes
from ...values import Array

# What core/python/library.h writes, as floats: A's (row, column, value) triples, b, each stage's Hessian and
# the linear cost. Then comes the number of cones.
Posed = tuple[bytes, bytes, bytes, bytes, int]

# Solvers have absolute tolerances, so the cost and the far limits are divided by a unit. That is a power of
# this, so that it seldom changes the matrices.
_UNIT_RATIO = 16.0
# Where the cost is nearly linear, its unit is this share of its slope.
_SLOPE_SHARE = 1e-3


class ConicProgram:
    """Minimise ``z'Pz / 2 + q'z`` with ``b - A z`` in a cone, where z is the plan.

    A plan is each stage's scaled (x, u), and then the terminal set's scale and shift.
    The cone is `equalities` zeros, then `inequalities` numbers that are not negative, then second-order cones
    of the sizes `cones`. P holds the upper triangle of `cost`, which has the stages' `hessians` on its
    diagonal. No entry is infinite. `revision` changes with the matrices. In between, only q and b change.
    """

    def __init__(self, sizes: Sizes) -> None:
        self.sizes, self.revision = sizes, 0
        self._matrices: tuple[object, ...] = ()
        self._units: tuple[object, ...] = ()

    def update(self, posed: Posed) -> None:
        """Take over the problem that the step has posed."""
        entries, right_sides, hessians, linear, cones = posed
        b, q = np.frombuffer(right_sides), np.frombuffer(linear)
        self._variables = len(q)
        if (matrices := (entries, len(b), hessians, cones)) != self._matrices:
            self._matrices, self._units = matrices, ()
            self._read_matrices(np.frombuffer(entries), len(b), np.frombuffer(hessians), cones)
        row_units, limits = np.ones(len(b)), slice(self.equalities, self.equalities + self.inequalities)
        row_units[limits] = _UNIT_RATIO ** np.floor(np.emath.logn(_UNIT_RATIO, np.fmax(np.abs(b[limits]), 1)))
        cost_unit = self._cost_unit(np.abs(q).max())
        if (units := (row_units.tobytes(), cost_unit)) != self._units:
            self._units = units
            self._scale_matrices(row_units, cost_unit)
        self.q, self.b = q / cost_unit, b / row_units

    def _read_matrices(self, entries: Array, height: int, hessians: Array, cones: int) -> None:
        rows, columns, values = entries.reshape(-1, 3).T
        width = self.sizes.n + self.sizes.m
        self._unscaled_A = csc_matrix(
            (values, (rows.astype(int), columns.astype(int))), (height, self._variables)
        )
        self._unscaled_hessians = hessians.reshape(-1, width, width)
        self._curvature = float(np.abs(hessians).max())
        self.equalities = len(self._unscaled_hessians) * self.sizes.n
        self.cones = [1 + self.sizes.n] * cones
        self.inequalities = height - self.equalities - sum(self.cones)

    def _cost_unit(self, slope: float) -> float:
        if not _SLOPE_SHARE * slope > self._curvature:
            return self._curvature or 1.0
        return float(_UNIT_RATIO ** np.ceil(np.emath.logn(_UNIT_RATIO, _SLOPE_SHARE * slope)))

    def _scale_matrices(self, row_units: Array, cost_unit: float) -> None:
        self.revision += 1
        self.A = self._unscaled_A.copy()
        self.A.data /= row_units[self.A.indices]
        self.hessians = self._unscaled_hessians / cost_unit
        stage, i, j = np.nonzero(self.hessians)
        first, count = stage * self.hessians.shape[1], self._variables
        self.cost = csc_matrix((self.hessians[stage, i, j], (first + i, first + j)), (count, count))
        self.P = triu(self.cost, format="csc")
