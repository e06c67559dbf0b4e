"""From a finished iteration to sets and laws in the user's units.

Where a facet has no margin, rounding decides whether they are invariant, so there they are placed exactly.
"""

import numpy as np

from ...certificate.plant import ProvedPlant
from ...certificate.vertices import exact_vertices
from ...errors import NoSetsError
from ...geometry.polyhedra import point_of_most_slack, split_bounds
from ...geometry.polytope import Polytope
from ...sets.invariant import InvariantSets
from ...sets.laws import VertexLaw
from ...tolerances import LAW_MARGIN
from ...values import Array
from ..model import Node
from .iteration import Iteration
from .projection import with_last
from .zero_margin import TOUCHING

# The slack that outlasts rounding, and how far a vertex's input may move to gain it.
_SAFE_SLACK = 1e-12
_MOST_INPUT_SHIFT = 1e-4
# Another row may give up this share of its margin for that.
_SHARED_MARGIN = 0.05
# An input without such slack that is this near to 0 or to a bound is set to that value, which is exact.
_SNAP_DISTANCE = 5e-8


def certified(plant: ProvedPlant, iteration: Iteration) -> InvariantSets:
    model = iteration.model
    sets = {node.name: _polytope(iteration, q) for q, node in enumerate(model.nodes)}
    corners = [_stored_vertices(sets[node.name], node) for node in model.nodes]
    laws = {
        (edge.original.source, edge.original.signal): _law(iteration, e, corners[edge.source])
        for e, edge in enumerate(model.edges)
    }
    return InvariantSets(plant, sets, laws, "polytope")


def _polytope(iteration: Iteration, q: int) -> Polytope:
    node, safe, cell = iteration.model.nodes[q], iteration.local.nodes[q].safe, iteration.cells[q]
    scale = np.diag(node.box.axes)
    H = cell.H / scale
    largest = np.abs(H).max(axis=1)
    H, h = H / largest[:, None], (cell.h + H @ node.box.origin) / largest

    zero_margin = iteration.zero_margin(q, cell.H, cell.h)
    alike = [other.safe for other in iteration.model.nodes if other.dimension == len(scale)]
    bounds = np.vstack([split_bounds(Polytope(rows.H, rows.h))[:2] for rows in alike])
    equilibria = _snapped(node.box.points(zero_margin.equilibria), bounds, TOUCHING * scale)
    for row in np.flatnonzero(zero_margin.facets):
        gaps = np.abs(safe.H - cell.H[row]).sum(axis=1) + np.abs(safe.h - cell.h[row])
        held = equilibria[cell.h[row] - zero_margin.equilibria @ cell.H[row] < TOUCHING]
        if gaps.min() < TOUCHING:
            H[row], h[row] = node.safe.H[gaps.argmin()], node.safe.h[gaps.argmin()]
        elif len(held):
            # With a coefficient of 1 on the largest term, the product at the equilibrium is often exact.
            H[row] *= np.abs(cell.H[row]) > _SAFE_SLACK
            terms = np.abs(H[row] * held).max(axis=0)
            H[row] /= abs(H[row, terms.argmax()]) if terms.any() else 1.0
            h[row] = (held @ H[row]).min() - (np.count_nonzero(terms) > 1) * 4 * np.spacing(terms.sum())
    return Polytope(H, h)


def _snapped(points: Array, bounds: Array, tolerance: Array) -> Array:
    """Replace each entry that is next to 0, or to a row of `bounds`, by that value."""
    for value in (np.zeros(points.shape[1]), *bounds):
        points = np.where(np.abs(points - value) < tolerance, value, points)
    return points


def _stored_vertices(polytope: Polytope, node: Node) -> Array:
    """Return the vertices of the rows as rounded, which can have more of them than Qhull's merged ones."""
    if not (found := exact_vertices(polytope)):
        raise NoSetsError(f"the set of mode {node.name} was lost to rounding")
    points = np.array([vertex.rounded() for vertex in found])
    return points[np.unique(node.box.coordinates(points).round(12), axis=0, return_index=True)[1]]


def _law(iteration: Iteration, e: int, vertices: Array) -> VertexLaw:
    edge, local, n = iteration.model.edges[e], iteration.local.edges[e], vertices.shape[1]
    pairs = iteration.model.boxes[edge.source].coordinates(vertices)
    for stage in reversed(iteration.stages[e]):
        pairs = with_last(stage, pairs)
    H, h = _conditions(iteration, e)
    steerable = np.abs(H[:, n:]).sum(axis=1) > _SAFE_SLACK
    H, h, forced = H[steerable], h[steerable], np.zeros(len(pairs), dtype=bool)
    for index, pair in enumerate(pairs):
        slack = h - H @ pair
        if slack.min(initial=np.inf) < 2 * _SAFE_SLACK:
            near, reach = slack < 10 * _MOST_INPUT_SHIFT, _MOST_INPUT_SHIFT / _SAFE_SLACK
            slack = np.where(slack > LAW_MARGIN / 2, _SHARED_MARGIN * slack, slack) / _SAFE_SLACK
            # Every row is eased a little, so that rounding cannot make this infeasible.
            found = point_of_most_slack(H[near, n:], slack[near] + 0.01, int(near.sum()), reach)
            forced[index] = found is None or found[1].min() < 0.5
            pair[n:] += 0.0 if found is None else _SAFE_SLACK * found[0]
    frame = edge.inputs.compose(local.inputs)
    inputs, limits = frame.points(pairs[:, n:]), np.array(split_bounds(edge.original.input)[:2])
    inputs[forced] = _snapped(inputs[forced], limits, _SNAP_DISTANCE * np.abs(frame.axes).sum(axis=1))
    return VertexLaw(vertices, np.clip(inputs, *limits))


def _conditions(iteration: Iteration, e: int) -> tuple[Array, Array]:
    """Return the rows on (x, u) that a law must keep, with no margin."""
    edge = iteration.local.edges[e]
    H, h = iteration.cells[edge.target][:2]
    parts = [(H @ np.hstack([A, B]), h - H @ c - np.abs(H @ G).sum(axis=1)) for A, B, c, G in edge.models]
    parts += [(np.pad(edge.allowed.H, ((0, 0), (edge.A.shape[1], 0))), edge.allowed.h), edge.joint[:2]]
    rows, offsets = map(np.concatenate, zip(*parts, strict=True))
    return rows, offsets
