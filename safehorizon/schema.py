"""All the constant data of a controller. This is its one description.

The builders in `online/tables/` fill these classes in, and `certificate/tables/` proves them. `layout.py`
turns them into C structs for the core and the export, and `header.py` writes their declarations, so a new
field is added here and given a value in a builder.

Coordinates are scaled, ``physical = shift + scale * scaled``, and padded to the same n states and m inputs in
every mode. A padding state stays 0. A padding input, like one that its bounds fix, has scale 0 and no effect.
After the plant's inputs come one for each soft limit, and then a slack for each limit that moves. With
vertex models, the last state is the radius of their tube, and the last input is that radius after the step.
Each ray of the sets has a virtual input, right after an edge's `inputs`, and a state that sums it: the offset
along the ray, which only the cost sees.

A stage's variables are v = (x, u). The terminal constraint also has the terminal set's scale and shift, in
the d coordinates (a - 1, theta); 0 is the stored set. A field `disturbance` holds what each of the p
disturbances adds at the edge of its box, one a row. A `tolerance_unit` is what the tolerances of a limit are
multiples of: 1, or more far from the origin. A field that the constructor does not take is one that the core
wants ready-made. docs/theory/step.md has the symbols.
"""

from dataclasses import dataclass, field

import numpy as np

from .values import Array, Indices

# Marks a field that only the certificate reads, and that the core therefore does not get.
FOR_THE_PROOF = {"for the proof": True}


class PointsToParts:
    """A table that holds a pointer to each table in it, since many of those are equal."""


@dataclass
class Box:
    """lower <= y <= upper, where entries may be infinite."""

    lower: Array
    upper: Array
    lower_tolerance_unit: Array
    upper_tolerance_unit: Array


@dataclass
class Rows:
    """matrix v + disturbance' w <= limit. Only the columns from `first` to before `end` are not zero."""

    matrix: Array
    limit: Array
    tolerance_unit: Array
    disturbance: Array
    count: int = field(init=False)
    first: int = field(init=False)
    end: int = field(init=False)
    columns: Array = field(init=False)

    def __post_init__(self) -> None:
        used = np.flatnonzero(self.matrix.any(axis=0))
        self.count, self.columns = len(self.limit), self.matrix.T
        self.first, self.end = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)


@dataclass
class Cone:
    """||tail v + offset + disturbance' w|| <= head' v + limit, where the tail has n rows."""

    tail: Array
    offset: Array
    disturbance: Array
    head: Array
    limit: float
    tolerance_unit: float
    # Where the cone is narrowed to leave room for a disturbance: the map from its tail to the set's own.
    shape: Array = field(default_factory=lambda: np.zeros(0), metadata=FOR_THE_PROOF)
    columns: Array = field(init=False)
    gram: Array = field(init=False)

    def __post_init__(self) -> None:
        self.columns, self.gram = self.tail.T, self.tail.T @ self.tail

    @property
    def image(self) -> Array:
        """All that is inside the norm, as a matrix on (v, w, 1)."""
        return np.column_stack([self.tail, self.disturbance.T, self.offset])


@dataclass
class Constraints(PointsToParts):
    """Rows and cones on the same variables."""

    rows: Rows
    cones: tuple[Cone, ...] = ()


@dataclass
class Map:
    """v -> matrix v + offset + disturbance' w."""

    matrix: Array
    offset: Array
    disturbance: Array
    columns: Array = field(init=False)

    def __post_init__(self) -> None:
        self.columns = self.matrix.T

    @property
    def image(self) -> Array:
        """The whole map, as a matrix on (v, w, 1)."""
        return np.column_stack([self.matrix, self.disturbance.T, self.offset])


@dataclass
class PiecewiseLaw:
    """u = offset + gains[i] y for y = x - center, in the piece i whose min(selectors[i] y) is greatest."""

    center: Array
    offset: Array
    gains: Array
    selectors: Array
    # For a polytope, the vertices of each piece, and then of each simplex that is too flat to be one.
    simplices: Indices = field(default_factory=lambda: np.zeros((0, 0), np.intp), metadata=FOR_THE_PROOF)
    pieces: int = field(init=False)

    def __post_init__(self) -> None:
        self.pieces = len(self.gains)


@dataclass
class CostView:
    """How a stage's v enters the cost: its physical terms are terms + Z (scale v), where `present`."""

    shift: Array
    scale: Array
    terms: Array
    present: Array


@dataclass
class Weights:
    """The physical cost (z - reference)' weight (z - reference) + linear' z, which may change between steps.

    The terms z are the states, inputs, outputs, input changes and excesses over soft limits, in that order.
    `terminal` holds the weights on the last state, for each mode's `terminal_index`.
    """

    weight: Array
    reference: Array
    linear: Array
    terminal: Array


@dataclass
class CostTable:
    """The columns of Z, and which terms count at the first stage, the middle ones and the last."""

    columns: Array
    masks: Array
    weights: Weights
    offset_free: int
    # The share of each new reading in the estimate of a steady disturbance.
    learning_rate: float
    # Whether the terminal weight was left to be the state weight.
    terminal_follows: int
    # Whether no cost was given. The weights then stand in for one, and give way to a price.
    default_weights: int


@dataclass
class Outline:
    """The physical (x, u) of an edge's set and law: `center`, plus the convex hull of the `pairs` (rows).

    If it is `rounded`, it is `center` plus the pairs times a vector of the unit ball.
    """

    center: Array
    pairs: Array
    rounded: int
    input_class: int
    count: int = field(init=False)

    def __post_init__(self) -> None:
        self.count = len(self.pairs)


@dataclass
class Slide:
    """The moves that a mode's sets can make; the scale and shift is a combination of `moves`.

    A move is (a - 1, the shift of the first mode's centre, that of each `input_class`'s input), physical.
    The scale and shift must keep `rows`. guess' (x, 1) puts the set's centre at the equilibrium nearest to x.
    """

    moves: Array
    rows: Rows
    guess: Array
    # For limits that move: the first mode's physical centre, and the edges that can still come.
    origin: Array = field(default_factory=lambda: np.zeros(0))
    outlines: tuple[Outline, ...] = ()
    # For each ray, the scale and shift that moves the sets along it.
    along_rays: Array = field(default_factory=lambda: np.zeros(0))


@dataclass
class ModeTable(PointsToParts):
    """A mode's units, limits and invariant set."""

    dimension: int
    nominal: int
    first_edge: int
    # The first edge of a backup trajectory, or -1. Its modes have no first edge, nor its edges a signal.
    backup: int
    shift: Array
    scale: Array
    safe: Box
    safe_rows: Rows
    # Two rows, on each of those its direction in the tube's table and its length in terms of that.
    safe_directions: Array
    # The stored set, with the distance of its centre from the first mode's.
    member: Constraints
    center_offset: Array
    slide: Slide
    # For each translation, the scale and shift that moves the sets by it.
    along_translations: Array
    # The cost of a plan that ends here. steady' (reference, 1, drift) is the physical (x, u) to aim for.
    view: CostView
    terminal_index: int
    steady: Array
    # Where a best effort steers, and the Hessians that end its plan and the feedback's regulator.
    center: Array
    steering_hessian: Array
    regulator_hessian: Array


@dataclass
class EdgeTable(PointsToParts):
    """A transition's units, dynamics, limits and law."""

    source: int
    target: int
    signal: int
    # The next edge from the same mode, or -1.
    sibling: int
    inputs: int
    # The inputs that are the user's own; the rest are the coordinates of x+ that E leaves free.
    own_inputs: int
    shift: Array
    scale: Array
    # The physical bounds of the input and of its change. What a step returns is clipped to them.
    least: Array
    greatest: Array
    least_change: Array
    greatest_change: Array
    allowed: Box
    # The rows that every input must keep, a best effort included, and the others that tie x and u.
    actuator: Rows
    joint: Rows
    actuator_directions: Array
    joint_directions: Array
    dynamics: Map
    # The dynamics' columns on `PlanSpace.applied_stage`, like `mismatches` and `observer_limits`.
    applied_columns: Array
    # Each model less the nominal one, with its own G, and the pseudo-inverse of the nominal G.
    mismatches: tuple[Map, ...]
    disturbance_inverse: Array
    # What the disturbances add to the true state. With sensors, the estimate gets only a part at once.
    plant_disturbance: Array
    # For each disturbance: its column in a forecast or -1, and the middle and half-width of its box.
    forecast_column: Array
    disturbance_middle: Array
    disturbance_width: Array
    # For each column of a forecast: its box with the tolerance, and the most that a unit adds to each state.
    forecast_lower: Array
    forecast_upper: Array
    forecast_effects: Array
    # How far outside its box a column counts if the present step lacks it; 0 unless it is measured.
    forecast_lack: Array
    # For each disturbance: its share of the tube's responses, 1 if it is measured, and its feedforward.
    tube_shares: Array
    measured: Array
    feedforward: Array
    # With vertex models: the limits for all of them, and the growth of their tube's radius.
    robust: Rows
    growth: Constraints
    # With those too: how far (x, u) can be off at radius 1, as n rows times a unit ball.
    ball: Array
    # The terminal constraint on the next state. Robust sets also have its form for a terminal step of 1,
    # which the control law is certified to meet.
    terminal: Constraints
    one_step_terminal: Constraints
    law: PiecewiseLaw
    # Edges of one class have the same input at an equilibrium.
    input_class: int
    # The gain that holds the plant to a plan, if it does not depend on the path.
    feedback: Array
    # The observer's gain, and the rows by whose excess a step adds to that of the estimate's error.
    observer_gain: Array
    observer_limits: Rows
    # From a steady innovation to the steady error of the estimate.
    bias_gain: Array
    # From the drift to the steady disturbances that explain it best, in half-widths of their box.
    load_finder: Array
    view: CostView
    # Without a law or a solver: u = steady + steering (x - center), pulled toward `inner` until admissible.
    steering: Array
    steady: Array
    inner: Array


@dataclass
class ObserverTable:
    """The physical measurements, and how the bound on the estimate's error recovers from a missing one."""

    matrix: Array
    # How far the first measurements may be from the first estimate's.
    first_innovation: Array
    decay: float
    guaranteed_decay: float
    growth: float
    jump: float
    allowed: float
    error_bound: Array
    spread: Array


@dataclass
class TubeTable:
    """The physical tightening of each direction, k steps after the nominal state was the estimate.

    Up to the terminal step it is base[k], and responses[k - t, j] for each step t <= k whose disturbance j
    is not in the plan, times its share. After that it is `largest`.
    """

    base: Array
    responses: Array
    largest: Array


@dataclass
class MovingTable:
    """The limits that a step may be given. Quantities count through the states, inputs and outputs."""

    # Those whose bounds may move; and for all, 1 if the input of a step moves it at once.
    quantities: Array
    starts_now: Array
    # The physical rows of the upper bounds and then of the lower ones, and their directions in the tube.
    normals: Array
    directions: Array
    # The first input that is a slack, and 1 if the last state is the radius of the vertex models' tube.
    first_slack: int
    has_radius: int
    # What a row's tolerance unit gains for each scale that it lies from the origin.
    tolerance_growth: float
    # The unit at the origin, which only single precision raises.
    tolerance_unit: float = 1.0


@dataclass
class Sizes:
    """What the workspace is made for. The user's own counts come after the plan's."""

    n: int
    m: int
    d: int
    p: int
    horizon: int
    preview: int
    # A plan has at most `stages` + 1 nodes. With a backup trajectory they are the preview's, the backup's,
    # and from `side` on those of the plan past the preview. Without one, `side` is 0.
    stages: int
    side: int
    # The step b at which the terminal constraint is imposed and the tube ends; 0 without sets.
    terminal_step: int
    # The same with the backup trajectory, and else `terminal_step`.
    last_terminal_step: int
    states: int
    inputs: int
    outputs: int
    changes: int
    measurements: int
    forecasts: int
    terms: int
    terminals: int
    move: int
    rays: int
    translations: int
    models: int
    # The most rows of each kind that any mode or edge has, and the most cones in a plan.
    safe_rows: int
    member_rows: int
    actuator_rows: int
    joint_rows: int
    robust_rows: int
    growth_rows: int
    terminal_rows: int
    slide_rows: int
    cones: int
    # Of the tube's table, which only nominal sets have.
    directions: int
    # The quantities whose bounds may move, the half-spaces at each stage, and the instants for which those
    # are kept, of which the last stands for all later ones.
    bounded: int
    half_spaces: int
    instants: int
    # The most rows that those give on the scale and shift.
    set_rows: int
    # 1 if the sets bind at every step, and 1 if the feedback is worked out along each path.
    every: int
    path_feedback: int

    @property
    def has_tube_table(self) -> bool:
        return self.directions > 0

    def parent(self, k: int) -> int:
        """The node whose dynamics lead to node k."""
        return self.preview - 1 if k == self.side else k - 1


@dataclass
class Tables:
    """Everything that a step reads."""

    sizes: Sizes
    modes: tuple[ModeTable, ...]
    edges: tuple[EdgeTable, ...]
    cost: CostTable
    observer: ObserverTable
    tube: TubeTable
    moving: MovingTable
    # Each physical ray, with -1 for its offset; and the share of a limit's slope along it that is rounding.
    rays: Array
    ray_rounding: float
    # The physical steps by which the frame of a plan follows the state, and the rows that count them in one.
    translations: Array
    translation_finder: Array
    # What the tolerance on a measured state gains for each scale that the frame moves, the most that it
    # gains, and how many scales the frame may move.
    state_rounding: float
    coarsest: float
    farthest: float
    # The first physical state; for each state the input that it remembers, and the reverse, or -1.
    initial: Array
    remembered_input: Array
    previous_state: Array
    last_inputs: Box
    steering_hessian: Array
    regulator_hessian: Array
    # 1 if a checked plan proves that the constraints can be kept for ever.
    guarantees: int
    # 1 if the sets have no margin, so that inputs too may have to give up their back-off.
    tight: int
    # How far marginal sets may pass a limit, and the rest of `safehorizon.tolerances`.
    allowed_excess: float
    check_slack: float
    state_tolerance: float
    first_backoff: float
    last_backoff: float
    # How far the state may be from every prediction, and still be as expected.
    prediction_tolerance: float
    # What each limit is tightened by in single precision, as docs/theory/single-precision.md derives.
    rounding_margin: float = 0.0


def start_at(initial: Array, tables: Tables, state: Array | None, previous_input: Array | None) -> None:
    """Write the user's state and the input before the first step into a first physical state."""
    remembered = tables.remembered_input.astype(int)
    if state is not None:
        initial[: len(state)] = state
    if previous_input is not None:
        initial[remembered >= 0] = previous_input[remembered[remembered >= 0]]
