"""A controller's tables are proved before it is used, and a corrupted table is refused."""

import copy
import dataclasses
import functools

import numpy as np
import pytest
from offline.growing import follower
from online.random_systems import DISTURBED, UNCERTAIN, random_sets
from online.systems import box, sets_of
from scipy.optimize import linprog

import safehorizon as sh
from online import tube_plants
from safehorizon import schema
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter, export_c, export_fmu
from safehorizon.online.export.single import single_tables
from safehorizon.online.tables import scale_shift_rows
from safehorizon.sets.laws import AffineLaw

pytestmark = pytest.mark.filterwarnings(
    "ignore:No input can change", "ignore:every equilibrium is on a limit"
)
MOVING = {"moving_limits": ["x1", "u1"], "half_spaces": 1, "backup": 0}


def signed_road(**dynamics):
    """A cart whose speed limit a sign may lower, with limits that tie its states, and its input to them."""

    def mode(speed):
        state = sh.Polytope([[1, 1]], [2 + speed], lower=[-np.inf, -2], upper=[5, speed])
        return sh.Mode(state, box(1), input_change=box(1, 0.4 * speed), output=sh.Polytope(upper=speed + 0.2))

    ways = [("open", "open", 1), ("open", "slow", 2), ("slow", "slow", 1), ("slow", "open", 1)]
    return sh.System(
        sh.Dynamics([[1, 0.5], [0, 1]], [0.125, 0.5], **dynamics),
        {"open": mode(2), "slow": mode(1)},
        [sh.Transition(a, b, notice=notice) for a, b, notice in ways],
        outputs={"C": [[0, 1]], "D": [[0.5]]},
    )


def switching_lag(models=(), **keys):
    dynamics = {"slow": sh.Dynamics([[0.9]], [[0.5]], models=models), "fast": sh.Dynamics([[0.7]], [[0.5]])}
    return sh.System(dynamics, sh.Mode(box(1, 2), box(1)), **keys)


WIND, HEAVIER = {"G": [0, 1], "disturbance": box(1, 0.02)}, [{"B": [0.11, 0.44]}]
SENSOR = {"measured": ["x1"], "noise": 0.02, "start_error": 0.02}
CASES = {
    "ellipsoids": (lambda: sets_of("docking"), {}),
    "polytopes": (lambda: sets_of("cart"), MOVING),
    "robust ellipsoids": (lambda: random_sets(DISTURBED[2]), {}),
    "robust polytopes": (lambda: random_sets(DISTURBED[1]), {}),
    "tube": (lambda: compute_sets(signed_road(**WIND)), MOVING | {"backup": 3, "preview": 1}),
    "measured and sensed": (lambda: tube_plants.sets_of(tube_plants.DRAWS[7]), MOVING),
    "sensed with no tube": (lambda: compute_sets(switching_lag(sensors=SENSOR)), MOVING),
    "models": (
        lambda: compute_sets(signed_road(**WIND, models=HEAVIER)),
        MOVING | {"backup": 3, "preview": 1},
    ),
    "models in polytopes": (lambda: random_sets(UNCERTAIN[0]), {}),
    "models on one transition": (lambda: compute_sets(switching_lag([{"B": [[0.45]]}])), {}),
    "nominal polytopes": (lambda: tube_plants.sets_of(tube_plants.DRAWS[9]), {}),
    "rays": (lambda: compute_sets(follower()), {}),
}


@functools.cache
def controller_of(case):
    make, options = CASES[case]
    sets = make()
    return Controller(sets.system, sets, horizon=4, **options)


def parts_of(table, path=""):
    """Yield (path, owner, name) for each number or array in a table. The path leaves out the indices."""
    for entry in dataclasses.fields(table):
        value, name = getattr(table, entry.name), f"{path}{entry.name}"
        if dataclasses.is_dataclass(value) or isinstance(value, tuple):
            for inner in value if isinstance(value, tuple) else [value]:
                yield from parts_of(inner, f"{name}.")
        elif entry.init:
            yield name, table, entry.name


def is_refused(design, tables, **precision):
    try:
        design.certify(tables, **precision)
    except sh.CertificateError:
        return True
    return False


def survives(design, owner, name, corrupted):
    """Whether the tables pass with one field replaced."""
    kept = getattr(owner, name)
    setattr(owner, name, corrupted)
    try:
        return not is_refused(design, design.tables)
    finally:
        setattr(owner, name, kept)


def nudged(value, step):
    """Move an array's first finite entry, or a number, by a step or by that share of it."""
    array = np.array(value, float)
    if not np.isfinite(array).any():
        return None
    first = np.isfinite(array).argmax()
    array.flat[first] += step * max(abs(array.flat[first]), 1.0)
    return array if np.ndim(value) else float(array)


def within(prefixes, *names):
    return [f"{prefix}.{name}" for prefix in prefixes.split() for name in names]


ENDS = "modes.member edges.terminal edges.one_step_terminal edges.growth"
# Every one of these is derived from the problem, and no other value is right.
EXACT = [
    *within("modes", "shift", "scale"),
    *within("edges", "shift", "scale", "least", "greatest", "observer_gain", "ball"),
    *within("edges.dynamics", "matrix", "disturbance"),
    *within("edges.law", "center", "offset", "gains", "selectors"),
    *within("modes.safe_rows edges.actuator edges.joint", "matrix"),
    *within(
        ENDS,
        "rows.matrix",
        "cones.tail",
        "cones.offset",
        "cones.disturbance",
        "cones.head",
    ),
    *within(
        "modes.member edges.terminal edges.one_step_terminal",
        "rows.disturbance",
    ),
    *within("modes.slide.outlines", "center", "pairs"),
    "moving.normals",
]
# These may be tighter than they need be, but no looser. Each has the direction in which it loosens.
ONE_SIDED = dict.fromkeys(within("modes.safe edges.allowed", "upper"), 1)
ONE_SIDED |= dict.fromkeys(within("modes.safe edges.allowed", "lower"), -1)
ONE_SIDED |= dict.fromkeys(within("modes.safe_rows edges.actuator edges.joint", "limit"), 1)
ONE_SIDED |= dict.fromkeys(within(ENDS, "rows.limit", "cones.limit"), 1)
ONE_SIDED |= {
    "observer.error_bound": -1,
    "tube.largest": -1,
    "edges.forecast_upper": 1,
    "edges.forecast_lower": -1,
}
ONE_SIDED |= dict.fromkeys(("check_slack", "state_tolerance"), 1)


@pytest.mark.parametrize("path", [*EXACT, *ONE_SIDED])
def test_a_number_that_is_off_by_a_millionth_is_refused(path):
    tried = 0
    for case in CASES:
        design = controller_of(case).design
        places = [(owner, name) for own, owner, name in parts_of(design.tables) if own == path]
        # The backup's stages have copies of tables that a step does not read there.
        for owner, name in places[:1] if design.tables.sizes.side else (*places[:1], *places[-1:]):
            if (corrupted := nudged(getattr(owner, name), 1e-6 * ONE_SIDED.get(path, 1))) is not None:
                assert not survives(design, owner, name, corrupted), case
                tried += 1
    assert tried


def corrupted(case):
    design = controller_of(case).design
    return design, copy.deepcopy(design.tables)


def assert_refused(design, tables, message):
    with pytest.raises(sh.CertificateError, match=message):
        design.certify(tables)


def without(rows, i):
    kept = np.arange(rows.count) != i
    return schema.Rows(
        rows.matrix[kept], rows.limit[kept], rows.tolerance_unit[kept], rows.disturbance[:, kept]
    )


def extremes(rows, d):
    """How far each coordinate of the scale and shift can go, by linear programs."""
    directions = np.vstack([np.eye(d), -np.eye(d), np.random.default_rng(0).normal(size=(8, d))])
    answers = (linprog(own, rows.matrix[:, -d:], rows.limit, bounds=(-1e4, 1e4)) for own in directions)
    return np.array([answer.fun for answer in answers])


SLIDING = ["ellipsoids", "polytopes", "tube", "measured and sensed", "sensed with no tube", "models", "rays"]


@pytest.mark.parametrize("case", SLIDING)
def test_a_slide_that_lacks_a_row_which_mattered_is_refused(case):
    design, tables = corrupted(case)
    d, mattered = tables.sizes.d, 0
    for slide in {id(tables.modes[q].slide.rows): tables.modes[q].slide for q in (0, -1)}.values():
        rows, acting = slide.rows, slide.moves.any(axis=1)
        for i in np.flatnonzero(rows.matrix[:, -d:][:, acting].any(axis=1)):
            slide.rows = without(rows, i)
            if np.abs(extremes(slide.rows, d) - extremes(rows, d)).max() > 1e-3:
                assert_refused(design, tables, "terminal set")
                mattered += 1
        slide.rows = rows
    assert mattered


def test_a_short_row_is_read_with_the_slack_of_the_check():
    """It says that the scale is at most 1, and lets a scale of 2000 pass."""
    design, tables = corrupted("polytopes")
    rows = tables.modes[0].slide.rows
    short = np.flatnonzero(rows.matrix[:, -2] > 0)
    rows.matrix[short] *= 5e-15
    rows.limit[short] *= 5e-15
    assert_refused(design, tables, r"a terminal set that passes may break x\d .= -?\d on transition only")


def test_a_set_that_may_shrink_past_its_disturbance_is_refused():
    sets = compute_sets(
        sh.System(sh.Dynamics([[1.0]], [1], disturbance=box(1, 0.1)), sh.Mode(box(1), box(1))),
        method="polytope",
        disturbance_factor=2,
    )
    design = Controller(sets.system, sets).design
    rows = design.tables.modes[0].slide.rows
    least = (rows.matrix[:, -2] == -1) & (rows.matrix[:, -1] == 0)
    # A set that is narrower than the disturbance cannot hold it.
    rows.limit[least] = 1 - 0.099 / sets["only"].size * 2
    assert_refused(design, design.tables, "may not be invariant")


@pytest.mark.parametrize("case", SLIDING)
def test_a_move_that_is_no_equilibrium_is_refused(case):
    design, tables = corrupted(case)
    for slide in {id(mode.slide.moves): mode.slide for mode in tables.modes}.values():
        # The equilibrium input of the first class.
        slide.moves[slide.moves.any(axis=1), 1 + tables.sizes.n] *= 0.9
        slide.moves[slide.moves.any(axis=1), 1 + tables.sizes.n] += 0.01
    assert_refused(design, tables, "terminal set")


@pytest.mark.parametrize("leak", [1e-13, 1e-12])
def test_an_inexact_equilibrium_needs_its_rows(leak):
    """Each radius of shift moves the second state by the leak, and the law spares 2e-6 of a radius."""
    mode = sh.Mode(sh.Polytope(lower=[-np.inf, -1], upper=[np.inf, 1]), box(1))
    system = sh.System(sh.Dynamics([[1, 0], [leak, 1 - 2e-6]], [1, 0]), mode)
    ball, law = sh.Ellipsoid(np.zeros(2), np.eye(2) * 1.001), AffineLaw([[-0.5, 0]], [0])
    design = Controller(system, sh.InvariantSets(system, {"only": ball}, {("only", "step"): law}, "")).design
    slide = design.tables.modes[0].slide
    slide.moves[1, 2] = 0.0
    slide.rows.matrix[:, -1] = 0.0
    assert_refused(design, design.tables, "may not be invariant")


@pytest.mark.parametrize("case", ["tube", "models"])
def test_a_backup_trajectory_must_meet_each_limit_as_early_as_it_can_come(case):
    design, tables = corrupted(case)
    first = tables.edges[tables.modes[0].backup]
    # Its first stage repeats, with the limits of the open road.
    first.target = next(q for q, mode in enumerate(tables.modes) if mode.nominal == tables.modes[0].backup)
    assert_refused(design, tables, "the backup trajectory does not keep (x2 <= 1|x1 \\+ x2 <= 3)")


def test_each_stage_of_a_backup_trajectory_is_checked():
    design = controller_of("tube").design
    for mode in design.tables.modes[len(design.system.modes) :]:
        edge = design.tables.edges[mode.nominal]
        for owner, name in (
            (mode.safe, "upper"),
            (mode.safe_rows, "limit"),
            (edge.joint, "limit"),
            (edge.actuator, "limit"),
        ):
            assert not survives(design, owner, name, getattr(owner, name) + 1e-6)
        assert not survives(design, edge, "tube_shares", 0.99 * edge.tube_shares)


@pytest.mark.parametrize("case", ["tube", "measured and sensed"])
def test_a_tube_that_is_thinner_than_the_proved_one_is_refused(case):
    design = controller_of(case).design
    tube, edge, mode = design.tables.tube, design.tables.edges[0], design.tables.modes[0]
    for owner, name in ((tube, "responses"), (edge, "tube_shares"), (edge, "feedback")):
        assert not survives(design, owner, name, (1 - 1e-6) * getattr(owner, name))
    assert not survives(design, tube, "base", tube.base - 1e-6)
    for owner, name in ((mode, "safe_directions"), (design.tables.moving, "directions")):
        assert not survives(design, owner, name, getattr(owner, name) * [[1], [0.999]])
        assert not survives(design, owner, name, getattr(owner, name) - [[1], [0]])
    if edge.measured.any():
        assert not survives(design, edge, "feedforward", 0.999 * edge.feedforward)
        assert not survives(design, edge, "forecast_lack", 0 * edge.forecast_lack)


@pytest.mark.parametrize("case", ["models", "models in polytopes"])
def test_the_limits_must_hold_for_each_model_and_the_whole_ball(case):
    design = controller_of(case).design
    edge, radius = design.tables.edges[0], design.tables.sizes.n - 1
    assert not survives(design, edge.robust, "limit", edge.robust.limit + 1e-6)
    assert not survives(
        design,
        edge.robust,
        "matrix",
        edge.robust.matrix * (1 - 1e-6 * (np.arange(edge.robust.matrix.shape[1]) == radius)),
    )
    assert not survives(design, edge, "robust", without(edge.robust, edge.robust.count - 1))
    assert not survives(design, edge.growth, "cones", edge.growth.cones[:-1])
    assert not survives(design, edge, "feedback", 0.999 * edge.feedback)


def test_a_forecast_a_ray_or_a_recovery_that_is_misstated_is_refused():
    sensed, rays = controller_of("measured and sensed").design, controller_of("rays").design
    for design, owner, names in (
        (sensed, sensed.tables.edges[0], ("disturbance_width", "disturbance_middle")),
        (sensed, sensed.tables.observer, ("spread", "jump", "growth", "decay")),
        (rays, rays.tables.modes[0].slide, ("along_rays",)),
        (rays, rays.tables, ("rays",)),
    ):
        for name in names:
            assert not survives(design, owner, name, (1 - 1e-6) * getattr(owner, name)), name


@pytest.mark.parametrize("case", ["tube", "models", "rays"])
def test_a_frame_that_would_change_the_problem_is_refused(case):
    design = controller_of(case).design
    tables, last = design.tables, design.tables.modes[-1]
    assert tables.sizes.translations == 1
    assert not survives(design, last, "along_translations", (1 - 1e-6) * last.along_translations)
    for name in ("translations", "coarsest", "farthest"):
        assert not survives(design, tables, name, (1 + 1e-6) * getattr(tables, name)), name
    # The position depends on the speed.
    design, tables = corrupted(case)
    tables.translations[0, 1] += 1e-9 * tables.translations[0, 0]
    assert_refused(design, tables, "depends on where the frame is")


def test_a_law_with_a_hole_is_refused():
    design, tables = corrupted("polytopes")
    law = tables.edges[0].law
    for simplices in (law.simplices[1:], np.roll(law.simplices, -1, axis=0)):
        tables.edges[0].law = schema.PiecewiseLaw(
            law.center, law.offset, law.gains[1:], law.selectors[1:], simplices
        )
        assert_refused(design, tables, "leaves out a part of its set")


def test_a_wrong_graph_or_terminal_step_is_refused():
    design = controller_of("tube").design
    sizes, edge, mode = design.tables.sizes, design.tables.edges[0], design.tables.modes[0]
    for owner, name, value in (
        (edge, "target", edge.target + 1),
        (edge, "signal", edge.signal + 1),
        (mode, "first_edge", 0),
        (sizes, "terminal_step", sizes.preview + 1),
        (sizes, "last_terminal_step", sizes.side),
        (sizes, "slide_rows", 0),
        (sizes, "joint_rows", 0),
    ):
        assert not survives(design, owner, name, value), name


def test_not_a_number_is_refused():
    design = controller_of("tube").design
    mode, edge = design.tables.modes[0], design.tables.edges[0]
    slide = mode.slide
    for owner, name in (
        (slide.rows, "limit"),
        (slide.rows, "matrix"),
        (slide, "moves"),
        (mode.safe, "upper"),
        (edge.dynamics, "offset"),
        (design.tables.tube, "base"),
    ):
        assert not survives(design, owner, name, getattr(owner, name) * np.nan), name


@pytest.mark.parametrize("method", ["ellipsoid", "polytope"])
@pytest.mark.parametrize("far", [1e4, 1e7])
def test_right_tables_pass_far_from_the_origin(method, far):
    A, B, rest = np.array([[1, 30.0], [-0.02, 0.3]]), np.array([0.2, 0.03]), np.array([far, far / 70])
    half = np.array([1, 0.05])
    limits = sh.Polytope([[1, 20]], [rest @ [1, 20] + 1.2], lower=rest - half, upper=rest + half)
    dynamics = sh.Dynamics(A, B, rest - A @ rest, models=[{"B": 0.9 * B}])
    sets = compute_sets(sh.System(dynamics, sh.Mode(limits, box(1))), method=method)
    assert Controller(sets.system, sets, horizon=3, **MOVING).step(rest, "only", ["step"] * 3).guaranteed


def test_single_precision_gets_no_tolerance():
    sets = compute_sets(signed_road(), margin=1e-3)
    design = Controller(sets.system, sets, horizon=4).design
    tables = single_tables(design).tables
    assert not is_refused(design, tables, single=True)
    assert is_refused(design, dataclasses.replace(tables, rounding_margin=0.0), single=True)
    slide = tables.modes[0].slide
    # These rows spare nothing for rounding.
    unspared = design.tables.modes[0].slide.rows
    assert not is_refused(design, design.tables)
    slide.rows, tables.sizes.slide_rows = unspared, max(unspared.count, tables.sizes.slide_rows)
    assert is_refused(design, tables, single=True)


def test_no_controller_is_made_from_a_builder_that_prunes_too_much(monkeypatch):
    sets = sets_of("cart")
    monkeypatch.setattr(
        scale_shift_rows, "_undominated", lambda rows: type(rows)(*(part[-2:] for part in rows))
    )
    for kind in (Controller, SafetyFilter):
        with pytest.raises(sh.CertificateError, match="the controller's tables fail the check"):
            kind(sets.system, sets)


def test_no_export_is_written_from_corrupted_tables(tmp_path):
    sets = sets_of("cart")
    controller = Controller(sets.system, sets)
    controller.design.tables.modes[0].safe.upper[0] += 0.1
    for export, name in ((export_c, "cart"), (export_fmu, "cart.fmu")):
        with pytest.raises(sh.CertificateError, match="does not keep x1 <= 5"):
            export(controller, tmp_path / name)
    assert not list(tmp_path.iterdir())
