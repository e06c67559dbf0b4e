"""From a controller to its tables in single precision, or to the reason why it can have none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....schema import EdgeTable, Tables
from ....values import Array
from ...design import Design
from ...tables.frame import without_translations
from ...tables.kinds import scaled_sets
from ...tables.layout import Layout
from ...tables.space import PlanSpace, inverse
from ...tables.steering import lqr_gain
from .margins import FIRST_BACKOFF, LAST_BACKOFF, Margins
from .plans import CHECK_SLACK, LARGEST_ERROR
from .ranges import USUAL_REACH, core_coordinates, imposed_ranges, ranges_of
from .refusals import MarginError, PrecisionError

# Along the states that the sets slide along, these replace it while rounding grows by at most that factor.
_LONGER_REACHES, _COST_OF_REACH = (16.0, 64.0, 256.0), 1.25
# A last resort, which keeps the other quantities within the sets' own width of them.
_SHORTEST_REACH = 2.0
# New sets get the margin that lets them shrink to this scale,
_AIMED_SCALE = 0.05
# but no more than this.
_LARGEST_AIMED_MARGIN = 0.01
# Where that margin costs too much, smaller ones are tried, down to the least that pays: so many in all.
_MARGINS_TRIED = 3
# These are advised for sets with no margin at all, whose rounding says little about that of others.
_USUAL_MARGINS = (1e-3, 1e-4)
# New sets differ from the old ones, and so does their rounding. This many times the old need covers that.
_NEED_FACTOR = 2.0
# A refusal blames a quantity whose limits lie this many half-widths from 0.
_FAR_FROM_THE_ORIGIN = 100.0
# Without sets nothing bounds the state, and `as_expected` allows for this much rounding.
_UNPROVED_PREDICTION_TOLERANCE = 1e-4
# Products of two numbers within this factor of 1 neither overflow a float nor lose precision to underflow.
_LARGEST_SCALE = 1e15
# The most that `sets.margin` may be.
_LARGEST_MARGIN = 0.1


class SingleTables(NamedTuple):
    """The tables, and the range that they add to each state or input that has no near bound.

    `least_set` has the half-width, along each state, of the smallest terminal set that rounding allows.
    """

    tables: Tables
    ranges: dict[str, tuple[float, float]]
    least_set: dict[str, float]


class _Trial(NamedTuple):
    """The margins for one reach of the ranges."""

    space: PlanSpace
    margins: Margins
    ranges: dict[str, tuple[float, float]]

    @property
    def is_affordable(self) -> bool:
        margins = self.margins
        pays = margins.contraction.need < margins.contraction.spare and margins.overrun <= 0
        return pays and max(margins.tightening, margins.excess) <= LARGEST_ERROR

    @property
    def cost(self) -> float:
        """The worst rounding, as a share of a limit or of a set."""
        return max(self.margins.tightening, self.margins.contraction.need)


def single_tables(design: Design, states: Sequence[Array] = ()) -> SingleTables:
    """Return tables whose guarantee holds in floats. Their ranges hold the cost's reference and `states`."""
    _check_magnitudes(design)
    if design.sets is None or not design.tables.guarantees:
        loose = replace(design.tables, prediction_tolerance=_UNPROVED_PREDICTION_TOLERANCE)
        return SingleTables(_for_floats(loose), {}, {})
    if design.tables.sizes.rays:
        raise PrecisionError(
            "the sets extend along a ray, and the rounding of a state that grows for ever has no bound"
        )
    sets, points = scaled_sets(design.space, design.sets), [design.cost.state_reference, *states]

    def tried(reach: float) -> _Trial:
        space, tables, builder = design.within(ranges_of(sets, design.tables, points, reach))
        margins = Margins(space, _with_fixed_feedback(tables), builder)
        return _Trial(space, margins, imposed_ranges(design.space, space))

    chosen = usual = tried(USUAL_REACH)
    if not usual.is_affordable and not (chosen := tried(_SHORTEST_REACH)).is_affordable:
        raise _cause(design, chosen, usual)
    for reach in _LONGER_REACHES if chosen is usual and usual.ranges else ():
        longer = tried(reach)
        if not longer.is_affordable or longer.cost > _COST_OF_REACH * usual.cost:
            break
        chosen = longer
    least_set = dict(zip(design.system.states, chosen.margins.least_half_widths().tolist(), strict=False))
    return SingleTables(_for_floats(chosen.margins.tables()), chosen.ranges, least_set)


def _with_fixed_feedback(tables: Tables) -> Tables:
    """A gain that is worked out in the step has no bound beforehand, so take each edge's regulator."""
    if not tables.sizes.path_feedback:
        return tables
    n = tables.sizes.n
    edges: list[EdgeTable] = []
    for edge in tables.edges:
        hessian = tables.modes[edge.target].regulator_hessian
        gain = lqr_gain(edge.dynamics.matrix, hessian[:n, :n], hessian[n, n])
        # A backup trajectory is followed on any edge, so all need the same.
        edges.append(replace(edge, feedback=edges[0].feedback if edges and tables.sizes.side else gain))
    return replace(tables, sizes=replace(tables.sizes, path_feedback=False), edges=tuple(edges))


def _for_floats(tables: Tables) -> Tables:
    """Set the tolerances that a float solver can meet, and round the physical bounds to the safe side."""
    return replace(
        # The bounds on rounding are for a frame that stays at the origin.
        without_translations(tables),
        edges=tuple(map(_with_float_bounds, tables.edges)),
        tight=True,
        allowed_excess=0.0,
        check_slack=CHECK_SLACK,
        state_tolerance=CHECK_SLACK,
        first_backoff=FIRST_BACKOFF,
        last_backoff=LAST_BACKOFF,
    )


def _with_float_bounds(edge: EdgeTable) -> EdgeTable:
    least, greatest = -_float_below(-edge.least), _float_below(edge.greatest)
    # No float may lie between the two, as for a fixed input. Then the nearest stands in.
    apart = least <= greatest
    return replace(
        edge,
        least=np.where(apart, least, edge.least),
        greatest=np.where(apart, greatest, edge.least),
        forecast_lower=_float_below(edge.forecast_lower),
        forecast_upper=-_float_below(-edge.forecast_upper),
    )


def _float_below(numbers: Array) -> Array:
    with np.errstate(over="ignore"):
        nearest = numbers.astype(np.float32)
        return np.where(nearest > numbers, np.nextafter(nearest, np.float32(-np.inf)), nearest).astype(float)


def _coordinate_name(space: PlanSpace, i: int) -> str:
    names = dict(enumerate(space.system.states)) | dict(enumerate(space.system.inputs, space.n))
    return names.get(i, "the tube's radius")


def _check_magnitudes(design: Design) -> None:
    space, core, moving = design.space, core_coordinates(design.space), design.tables.moving
    names = [_coordinate_name(space, i) for i in range(len(core))]
    names += [list(design.quantity_index)[q] for q in space.bounded] * 2
    for edge in space.edges:
        scale = space.stage(edge).scale
        scales = np.append(core * scale, np.abs(moving.normals * scale).max(axis=1))
        for i in np.flatnonzero((scales > 0) & ((scales > _LARGEST_SCALE) | (scales < 1 / _LARGEST_SCALE))):
            raise PrecisionError(
                f"{names[i]} has the scale {scales[i]:.3g}, too far from 1 for a float", "change its unit"
            )
    if np.abs(Layout(design.tables.cost.weights).values).max() > _LARGEST_SCALE**2:
        raise PrecisionError("a number in the cost is too large for a float", "scale the cost down")


def _cause(design: Design, narrowest: _Trial, usual: _Trial) -> Exception:
    """Explain why even the narrowest ranges cost too much."""
    assert design.sets is not None
    space, margins, _ = narrowest
    worst = margins.contraction
    if worst.spare <= 0:
        return MarginError("the sets spare nothing for rounding", _USUAL_MARGINS, design.sets.method)
    least = _NEED_FACTOR * max(margins.spared, margins.contraction.need)
    if max(margins.tightening, margins.excess) > LARGEST_ERROR or least > _LARGEST_MARGIN:
        return _too_ill_scaled(space, margins, linear=scaled_sets(space, design.sets).linear)
    lack = (
        f"rounding takes {worst.need:.2g} of a set's radius in a step, and the sets spare {worst.spare:.2g}"
    )
    if worst.need < worst.spare:
        lack = f"rounding takes up to {margins.overrun:.2g} more of a limit's scale than the sets spare"
    aimed = usual.margins.contraction.need / _AIMED_SCALE
    aimed = max(aimed, _NEED_FACTOR * usual.margins.spared)
    aimed = max(min(aimed, _LARGEST_AIMED_MARGIN), least)
    choices = np.geomspace(aimed, least, _MARGINS_TRIED)
    return MarginError(lack, tuple(dict.fromkeys(map(_rounded_up, choices))), design.sets.method)


def _too_ill_scaled(space: PlanSpace, margins: Margins, *, linear: bool) -> Exception:
    share = max(margins.tightening, margins.spared)
    radii = max(margins.excess, margins.contraction.need)
    cause = f"{share:.2g} of a limit's half-width" if share > radii else f"{radii:.2g} of a set's radius"
    cause = f"rounding may take {cause}"
    distances = np.max(
        [np.abs(shift) * inverse(scale) for shift, scale in map(space.stage, space.edges)], axis=0
    )
    if distances.max() > _FAR_FROM_THE_ORIGIN:
        name = _coordinate_name(space, int(distances.argmax()))
        cause += f": {name} lies {distances.max():.2g} of its half-widths from 0"
        return PrecisionError(cause, f"measure {name} from the middle of its limits")
    if not linear:
        return PrecisionError(
            f"{cause}: a polytope's control law has too thin a piece", 'try sets.method = "ellipsoid"'
        )
    amplifiers = "a slow observer amplifies" if space.plant.observer else "the feedback amplifies"
    return PrecisionError(
        f"{cause}: the states range widely, and {amplifiers} their rounding",
        "try limits that hold each state to what the plant really reaches",
    )


def _rounded_up(margin: float) -> float:
    """To one digit."""
    power = 10.0 ** np.floor(np.log10(margin))
    return float(f"{np.ceil(margin / power) * power:.0e}")
