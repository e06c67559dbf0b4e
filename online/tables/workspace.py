"""The arrays that the C step works in, and their lengths for the `Sizes` of schema.py.

`header.py` writes their names into the core, and `sh_init` gets their lengths. An export needs the total
before a compiler has seen the core, so that is an upper bound for any target that the `Machine` describes.
"""

from dataclasses import fields
from functools import partial
from typing import NamedTuple

from ...errors import InputError
from ...schema import Sizes
from .layout import PACK, whole_packs

# The most rows that the active-set method holds. Its memory and its work grow with their square.
MOST_MEMBERS = 64
# The vectors of an sh_cone_state.
CONE_VECTORS = 7
# The numbers and pointers in each struct that the workspace holds. The core does not compile if it has more.
STRUCT_WORDS = {
    "sh_node": 2,
    "sh_block": 5,
    "sh_posed_cone": 6,
    "sh_cone_state": 22,
    "sh_rows": 8,
    "sh_controller": 197,
}
# The core counts rows and bytes in integers that may have 32 bits.
_LARGEST = 2**31 - 1


class Machine(NamedTuple):
    """The bytes of a real number, the most of any member of a struct, and how the core pads and aligns."""

    real: int
    word: int
    pack: int
    alignment: int


DOUBLE = Machine(real=8, word=8, pack=PACK, alignment=32)
SINGLE_32_BIT = Machine(real=4, word=4, pack=1, alignment=4)
SINGLE_64_BIT = Machine(real=4, word=8, pack=1, alignment=8)


class Piece(NamedTuple):
    """One array: the member of sh_controller that points to it, its length, and the C type of an entry."""

    member: str
    length: int
    kind: str = "double"


def is_dual_only(sizes: Sizes, *, single: bool) -> bool:
    """Whether an export leaves out the interior-point method, which in single precision adds little."""
    return single and sizes.cones <= 1 and (sizes.stages + 1) * sizes.m + sizes.d <= MOST_MEMBERS


class _Counts:
    """The lengths that several arrays share. `pad` rounds one up to whole packs."""

    def __init__(self, sizes: Sizes, machine: Machine) -> None:
        s, pad = sizes, partial(whole_packs, pack=machine.pack)
        self.pad, self.dual_only = pad, is_dual_only(s, single=machine != DOUBLE)
        self.nodes = s.stages + 1
        # A state, a node's (x, u), the terminal node's variables, and a whole plan.
        self.state, self.stride, self.wide = pad(s.n), pad(s.n + s.m), pad(s.n + s.m + s.d)
        self.variables = self.nodes * self.stride + self.wide
        # The hard and the soft rows that moving limits give on one node.
        self.moving = [pad(2 * s.bounded + s.half_spaces), pad(3 * s.bounded + 2 * s.half_spaces)]
        # The rows of each block in a plan.
        each_stage = [s.safe_rows, s.every * s.member_rows, s.actuator_rows, s.joint_rows]
        self.blocks = [
            *self.nodes * self.moving,
            *s.stages * each_stage,
            *s.last_terminal_step * [s.robust_rows, s.growth_rows],
            *(s.terminal_rows, s.set_rows, s.set_rows, s.slide_rows),
        ]
        self.rows = 2 * self.nodes * self.stride + sum(map(pad, self.blocks))


def _problem(s: Sizes, c: _Counts) -> list[Piece]:
    return [
        Piece("solver.problem.nodes", c.nodes, "sh_node"),
        Piece("solver.problem.start", c.stride),
        Piece("solver.problem.offsets", s.stages * c.state),
        Piece("solver.problem.linear", c.nodes * c.stride),
        Piece("solver.problem.sign", 2 * c.nodes * c.stride),
        *_each("solver.problem.", "backed_off relaxed slack", c.rows),
        Piece("solver.problem.blocks", sum(map(bool, c.blocks)), "sh_block"),
        Piece("solver.problem.cones", s.cones, "sh_posed_cone"),
    ]


def _solver(s: Sizes, c: _Counts) -> list[Piece]:
    free = c.nodes * s.m + s.d
    pivots, members = c.pad(free), min(free, MOST_MEMBERS) + 1
    constraints, cone_rows = c.rows + c.pad(s.cones), s.n + 1 if s.cones else 0
    return [
        # A step clears these at once, from `w` to before `cones`.
        *_each("solver.", "w dw cost_gradient gradient kept", c.variables),
        Piece("solver.diagonal", c.nodes * c.stride),
        Piece("solver.gains", c.nodes * s.m * c.stride + s.d * c.wide),
        *_each("solver.", "inverse_pivots feedforward dampings roots step direction", pivots),
        *_each("solver.", "hessian product", s.n * c.stride),
        Piece("solver.joint", (s.n + s.m) * c.stride),
        Piece("solver.forked", (s.n + s.m) * c.stride if s.side else 0),
        Piece("solver.terminal", (s.n + s.m + s.d) * c.wide if s.last_terminal_step else 0),
        *_each("solver.", "scratch[0] scratch[1] scratch[2]", c.wide),
        *_each("solver.", "weight s inverse aim", 0 if c.dual_only else constraints),
        *_each("solver.", "z dz residual last_active", constraints),
        Piece("solver.ds", c.rows),
        Piece("solver.working.rows", members, "int"),
        Piece("solver.working.basis", members * pivots),
        Piece("solver.working.triangle", members * c.pad(members)),
        *_each("solver.working.", "lengths change unmet scratch", c.pad(members)),
        *_each("solver.one_cone.", "rows projected", cone_rows * pivots),
        *_each("solver.one_cone.", "root factor", cone_rows**2),
        Piece("solver.one_cone.scratch", (cone_rows + 1) * max(pivots, c.pad(2 * s.n + 2))),
        Piece("solver.cones", s.cones, "sh_cone_state"),
        Piece("solver.cone_storage", s.cones * (CONE_VECTORS * c.state + 2 * c.wide)),
    ]


def _step(s: Sizes, c: _Counts) -> list[Piece]:
    forecast, loads, terms = s.stages * c.pad(s.p), c.pad(s.forecasts), c.pad(s.terms)
    gains, hessian = s.path_feedback * s.stages * s.m * c.state, (s.n + s.m) * c.stride
    shares = (s.last_terminal_step + 1) * loads if s.has_tube_table else 0
    bounds, normals = s.instants * (2 * s.bounded + s.half_spaces), s.instants * s.half_spaces * c.stride
    stage_limits = c.nodes * sum(c.moving) * (2 * c.stride + 2)
    path_tube_stages = 0 if s.has_tube_table else s.last_terminal_step
    points = min(s.p * s.models + s.models, s.n) + 2
    corral = (2 * points + s.models) * c.state + c.pad(points) * (points + 2)
    return [
        # What a pickle keeps comes first, up to `weight`.
        *_each("estimate.", "initial state drift bias lag beyond_box", c.state),
        *_each("estimate.", "learned_load forecast_load", loads),
        Piece("estimate.stage", c.stride),
        Piece("estimate.forecast", c.pad(s.p)),
        Piece("estimate.preview", s.preview, "int"),
        Piece("frame.counts", c.pad(s.translations)),
        Piece("frame.origin", c.state if s.translations else 0),
        Piece("memory.plan", c.variables),
        Piece("memory.scale_shift", c.pad(s.d)),
        Piece("memory.forecast", forecast),
        Piece("memory.feedback", gains),
        Piece("memory.nominal_state", c.state if s.has_tube_table else 0),
        Piece("memory.unplanned_shares", shares),
        Piece("memory.accepted.bounds", bounds),
        Piece("memory.accepted.normals", normals),
        Piece("memory.path", s.stages, "int"),
        # The cost.
        Piece("weight", s.terms * terms),
        *_each("", "reference linear terms[1] terms[2]", terms),
        Piece("terms[0]", c.pad(s.terms + s.measurements + s.p)),
        Piece("terminal", s.terminals * s.n * c.state),
        Piece("curvatures", 3 * hessian),
        Piece("hessians", c.nodes * hessian),
        Piece("no_curvature", hessian if s.side else 0),
        Piece("aim", s.horizon * s.states),
        # This step's request and plans.
        Piece("path", s.stages, "int"),
        *_each("", "scaled_estimate input", c.stride),
        *_each("", "given completed held", forecast),
        Piece("recalled", forecast if s.has_tube_table else 0),
        Piece("feedback", gains),
        *_each("", "plan trial", c.variables),
        # Limits that move. Each node has a hard and a soft block of rows, and the check has one.
        Piece("limits.bounds", bounds),
        Piece("limits.normals", normals),
        Piece("moving_rows", 2 * (c.nodes + 1) + 1 if s.instants else 0, "sh_rows"),
        Piece("moving_storage", stage_limits + 3 * c.pad(s.set_rows) * (2 * c.wide + 2)),
        Piece("moving_row", c.wide if s.instants else 0),
        Piece("no_disturbance", s.p * (max(c.moving) + c.pad(s.set_rows))),
        # The check's own memory, and then the scratch of the other parts.
        Piece("check.image", c.rows),
        Piece("check.tail", c.state),
        *_each("", "scratch[0] scratch[1] scratch[2] shifted", c.wide),
        *_each("", "row_scratch[0] row_scratch[1]", c.pad(max(s.member_rows, *c.blocks))),
        Piece("tightening", c.pad(s.directions)),
        Piece("unplanned_shares", shares),
        Piece("generators", 2 * path_tube_stages * s.p * c.wide),
        Piece("cone_offsets", s.cones * c.state),
        Piece("move", c.pad(s.move)),
        *_each("", "forecast_effect held_drift", c.state),
        *_each("", "average_load last_forecast", loads),
        Piece("corral", corral if s.p + s.models > 1 else 0),
    ]


def _each(owner: str, names: str, length: int) -> list[Piece]:
    return [Piece(owner + name, length) for name in names.split()]


def _pieces(sizes: Sizes, machine: Machine) -> list[Piece]:
    counts = _Counts(sizes, machine)
    return [piece for part in (_problem, _solver, _step) for piece in part(sizes, counts)]


def workspace_members() -> dict[str, str]:
    """Return the C type of each array's entries, in the order of the workspace. No size changes those."""
    any_sizes = Sizes(**{field.name: 1 for field in fields(Sizes)})
    return {piece.member: piece.kind for piece in _pieces(any_sizes, DOUBLE)}


def workspace_lengths(sizes: Sizes, machine: Machine = DOUBLE) -> list[int]:
    return [piece.length for piece in _pieces(sizes, machine)]


def checked_workspace_bytes(sizes: Sizes, machine: Machine = DOUBLE) -> int:
    pieces = [*_pieces(sizes, machine), Piece("", 1, "sh_controller")]
    entry = {"double": machine.real, "int": 4} | {k: machine.word * n for k, n in STRUCT_WORDS.items()}
    taken = (whole_packs(piece.length * entry[piece.kind], machine.alignment) for piece in pieces)
    total = machine.alignment + sum(taken)
    if total > _LARGEST:
        cause = f"needs {total / 2**30:.1f} GiB in the native core, which takes at most 2; shorten it"
        raise InputError("controller.horizon", cause)
    return total
