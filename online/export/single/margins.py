"""Tables whose margins pay for the bounds of `plans.py` and `laws.py`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....model.system import Edge
from ....schema import Box, Constraints, EdgeTable, ModeTable, ObserverTable, Rows, Slide, Tables
from ....values import Array
from ...tables.build import TableBuilder
from ...tables.safety import WithSets
from ...tables.space import PlanSpace, inverse
from .laws import LawErrors
from .plans import CHECK_SLACK, ROUNDOFF, PlanErrors, product_error

# The solver aims this far inside the tightened limits, at the start of a plan and at its end.
FIRST_BACKOFF, LAST_BACKOFF = 2e-5, 5e-5
# Tolerances grow with a row's share of the margin, so a smaller margin would inflate the back-offs.
_LEAST_MARGIN = FIRST_BACKOFF
_NO_SCALE_SHIFT = np.zeros(0)


class Margins:
    """What rounding costs a controller whose states and inputs all have ranges.

    Attributes
    ----------
    contraction : Contraction
        What the laws of the slid sets need and have.
    excess : float
        The most radii by which a state that gets a law is outside its set.
    spared : float
        The most that the slid sets must spare of a limit, as a share of its distance from their centre.
    overrun : float
        The most by which a stored set passes a limit that is so tightened.
    """

    def __init__(self, space: PlanSpace, tables: Tables, builder: TableBuilder) -> None:
        self._tables, self._space, self._edges = tables, space, range(len(space.edges))
        self._numbers, self._backup_ends = (
            dict(zip(space.edges, self._edges, strict=True)),
            builder.backup_ends,
        )
        self._plans = plans = PlanErrors(tables, space)
        assert isinstance(builder.safety, WithSets)
        self._laws = laws = LawErrors(plans, builder.safety.sliding, [mode.slide for mode in tables.modes])
        self._membership = max(CHECK_SLACK, laws.least_tolerance)
        self.contraction = laws.contraction(self._membership)
        self.excess = max(laws.excess(e, self._membership) for e in self._edges)
        # An input that a tube's feedback takes this near to a general limit is pulled back.
        self._pullback = FIRST_BACKOFF * tables.sizes.has_tube_table

        self._of_bounds = np.array([self._bound_errors(e) for e in self._edges])
        of_forecasts = max(errors.max(initial=0.0) for errors in plans.forecast)
        # What a row of tolerance unit 1 is tightened by, less the check's slack. It also serves as the
        # tolerance on a forecast and on a clipped input.
        self._usual = max(_LEAST_MARGIN, of_forecasts, *(own.max() for own in plans.output))
        self._of_moving = self._moving_error()

        self.spared = 0.0
        self._sliding = laws.sliding.sparing(self._set_errors, self.contraction.least_scale)
        self.overrun = self._sliding.overrun()
        if not all(self._sliding.largest_scale(*end) for end in self._backup_ends):
            self.overrun = max(self.overrun, self.spared)

    def _unit_rows(self, matrix: Array, limit: Array) -> Rows:
        return Rows(matrix, limit, np.ones(len(limit)), np.zeros((self._space.p, len(limit))))

    def _bound_errors(self, e: int) -> Array:
        size = self._plans.stages[e].size
        return self._plans.of_rows(e, self._unit_rows(np.eye(len(size)), size), _NO_SCALE_SHIFT) * (size > 0)

    def _set_errors(self, edge: Edge, rows: Rows) -> Array:
        alike = self._plans.alike(self._numbers[edge])
        errors: Array = (
            np.max([self._laws.of_rows(e, rows, self._membership) for e in alike], axis=0) + self._pullback
        )
        law = self._tables.edges[self._numbers[edge]].law
        distances = np.abs(rows.limit - rows.matrix @ np.append(law.center, law.offset))
        self.spared = max(self.spared, (errors * inverse(distances)).max(initial=0.0))
        return errors

    def _moving_error(self) -> float:
        """The error of any row of limits that move, once a step has scaled it to unit length."""
        tables, space, plans, laws = self._tables, self._space, self._plans, self._laws
        if not space.slacks:
            return 0.0
        n, size, sizes = space.n, space.n + space.m, tables.sizes
        # The error of a half-space is at most the sum of those of its terms.
        axes = np.eye(sizes.states * bool(sizes.half_spaces), size)
        normals, errors, lengths = np.vstack([tables.moving.normals, axes]), [], []
        # A step divides a half-space and its limit by its largest entry, which rounds each once more.
        writing = ROUNDOFF * (2 * size + sizes.d + 10 + 2 * bool(sizes.half_spaces)) * np.abs(normals)
        for e, edge in enumerate(space.edges):
            (shift, scale), law = space.stage(edge), tables.edges[e].law
            rows = self._unit_rows(normals * scale, np.zeros(len(normals)))
            errors.append(
                plans.of_rows(e, rows, _NO_SCALE_SHIFT) + 2 * writing @ (scale * plans.stages[e].size)
            )
            stored = np.abs(shift + scale * np.append(law.center, law.offset))
            stored += scale * laws.extent(e, np.eye(size)) * np.sqrt(n)
            stored[:n] += np.abs(tables.modes[0].slide.origin)
            inputs = laws.move[1 + n :].reshape(-1, space.m).max(axis=0)
            terms = (1 + laws.move[0]) * stored + np.append(laws.move[1 : 1 + n], inputs)
            errors.append(laws.of_rows(e, rows, self._membership) + writing @ terms)
            lengths.append(np.linalg.norm(rows.matrix, axis=1))
        relative = np.max(errors, axis=0) / np.where(lengths, lengths, 1.0).min(axis=0)
        of_bounds, of_axes = np.split(relative, [len(tables.moving.normals)])
        return float(max(of_bounds.max(initial=0.0), np.linalg.norm(of_axes)))

    @property
    def tightening(self) -> float:
        """The most that a plan gives up of a bound, as a share of its scale or of its range."""
        sizes = np.maximum([stage.size for stage in self._plans.stages], 1.0)
        return max(self._usual, self._of_moving, float((self._of_bounds / sizes).max()))

    def least_half_widths(self) -> Array:
        """The physical half-widths of the terminal set, at the least scale that rounding leaves it."""
        laws, n = self._laws, self._space.n
        widths = (
            self._space.stage(edge).scale[:n] * laws.extent(e, np.eye(n, n + self._space.m))
            for e, edge in enumerate(self._space.edges)
        )
        return np.asarray(self.contraction.least_scale * np.max([*widths], axis=0))

    def tables(self) -> Tables:
        """Return the tables with their margins. The sets must be able to pay for them."""
        tables, sizes, plans = self._tables, self._tables.sizes, self._plans
        own = self._sliding.slides()
        slides = [own[name] for name in self._space.states]
        slides += [self._sliding.slide_within(*end) for end in self._backup_ends]
        modes = tuple(map(self._mode, tables.modes, slides))
        growth = 2 * ROUNDOFF * (sizes.n + sizes.m + plans.tube_terms + 8) / self._usual
        return replace(
            tables,
            sizes=replace(sizes, slide_rows=max(mode.slide.rows.count for mode in modes)),
            modes=modes,
            edges=tuple(map(self._edge, range(len(tables.edges)))),
            observer=self._observer() if sizes.measurements else tables.observer,
            moving=replace(
                tables.moving, tolerance_growth=growth, tolerance_unit=max(self._of_moving / self._usual, 1.0)
            ),
            rounding_margin=self._usual + CHECK_SLACK,
            prediction_tolerance=max(map(plans.of_prediction, self._edges)),
        )

    def _observer(self) -> ObserverTable:
        observer, plans, (lower, upper) = self._tables.observer, self._plans, self._space.ranges
        readings = np.max(np.multiply(plans.reading, [mode.scale for mode in plans.tables.modes]), axis=0)
        physical = np.nan_to_num(np.maximum(-lower, upper)[: self._space.n], posinf=0.0)
        first = observer.first_innovation
        return replace(
            observer,
            error_bound=observer.error_bound + readings[: len(observer.error_bound)],
            first_innovation=first + product_error(observer.matrix, physical, first, 2),
        )

    def _unit(self, errors: Sequence[Array] | Sequence[float] | Array) -> Array:
        """Tolerance units that cover each of the errors: powers of √2, so that more tables are equal."""
        return np.asarray(
            2.0 ** (np.ceil(2 * np.log2(np.maximum(np.max(errors, axis=0) / self._usual, 1.0))) / 2)
        )

    def _box(self, box: Box, errors: Array) -> Box:
        return Box(box.lower, box.upper, self._unit(errors), self._unit(errors))

    def _rows(
        self, edges: list[int], rows: Rows, scale_shift: Array = _NO_SCALE_SHIFT, more: float = 0.0
    ) -> Rows:
        errors = [self._plans.of_rows(e, rows, scale_shift) + more for e in edges]
        return replace(rows, tolerance_unit=self._unit(errors))

    def _constraints(
        self, edges: list[int], own: Constraints, scale_shift: Array = _NO_SCALE_SHIFT, more: float = 0.0
    ) -> Constraints:
        units = [
            self._unit([self._plans.of_cone(e, cone, scale_shift) + more for e in edges])
            for cone in own.cones
        ]
        cones = (
            replace(cone, tolerance_unit=float(unit)) for cone, unit in zip(own.cones, units, strict=True)
        )
        return Constraints(self._rows(edges, own.rows, scale_shift, more), tuple(cones))

    def _slide(self, slide: Slide) -> Slide:
        """A step also tests these rows without posing them, so their limits hold their own margin."""
        rows, sizes = slide.rows, self._laws.scale_shift
        on_scale_shift = rows.matrix[:, rows.matrix.shape[1] - len(sizes) :]
        error = product_error(on_scale_shift, sizes, np.abs(rows.limit), 3) if rows.count else 0.0
        return replace(
            slide, rows=replace(rows, limit=rows.limit - error, tolerance_unit=np.ones(rows.count))
        )

    def _mode(self, mode: ModeTable, slide: Slide) -> ModeTable:
        leaving, member = self._plans.alike(mode.nominal), mode.member
        unit = self._membership / CHECK_SLACK
        return replace(
            mode,
            safe=self._box(mode.safe, self._of_bounds[leaving, : self._space.n]),
            safe_rows=self._rows(leaving, mode.safe_rows),
            member=Constraints(
                replace(member.rows, tolerance_unit=np.full(member.rows.count, unit)),
                tuple(replace(cone, tolerance_unit=unit) for cone in member.cones),
            ),
            slide=self._slide(slide),
        )

    def _edge(self, e: int) -> EdgeTable:
        edge, laws = self._tables.edges[e], self._laws
        edges = list(self._edges) if self._space.has_backup else [e]
        by_rollout = max(map(laws.of_rollout, edges)) if self._space.tube else 0.0
        return replace(
            edge,
            allowed=self._box(edge.allowed, self._of_bounds[edges, self._space.n :]),
            actuator=self._rows(edges, edge.actuator, more=self._pullback),
            joint=self._rows(edges, edge.joint),
            robust=self._rows(edges, edge.robust),
            growth=self._constraints(edges, edge.growth),
            terminal=self._constraints(edges, edge.terminal, laws.scale_shift, by_rollout),
            one_step_terminal=self._constraints(edges, edge.one_step_terminal, laws.scale_shift),
        )
