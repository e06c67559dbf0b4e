import csv
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.path import Path

import safehorizon as sh
from safehorizon.io.problem_file import example_path
from safehorizon.offline import compute_sets
from safehorizon.online.sliding import SlidingSets
from safehorizon.sim import bench, plot_graph, plot_runs, plot_sets, simulate
from safehorizon.sim.output.drawing import image_bytes
from safehorizon.sim.output.projections import safe_outline, set_outline, sliding_outline


def area(outline):
    x, y = outline.T
    return abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def test_a_run_plot_shows_the_limit_and_the_failure(solved):
    (panel,) = plot_runs(simulate(solved()[0]), ["v0"]).axes
    _, upper, _, failure = panel.lines
    assert upper.get_ydata()[[74, 75, 150]].tolist() == [35, 15.6, 15.6]
    assert failure.get_xdata().tolist() == [28.8]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("time (s)", "v0 (m/s)")


def test_an_ellipsoids_shadow_has_the_closed_form_area(solved):
    sets = solved()[1]
    covariance = np.linalg.inv(sets["a0"].factor.T @ sets["a0"].factor)[:2, :2]
    assert area(set_outline(sets, "a0", [0, 1])) == pytest.approx(
        np.pi * np.linalg.det(covariance) ** 0.5, rel=1e-3
    )


def test_a_safe_sets_shadow_is_a_projection_and_no_slice():
    # |x1 - x3| <= 1, |x2 - x3| <= 1, |x3| <= 1 casts a 4x4 square without two corners.
    rows = np.array([[1, 0, -1], [0, 1, -1], [0, 0, 1]])
    system = sh.System(sh.Dynamics(np.eye(3)), sh.Mode(sh.Polytope(np.vstack([rows, -rows]), 1)))
    assert area(safe_outline(system, "only", [0, 1], np.array([[-9.0, -9], [9, 9]]))) == pytest.approx(12)


@pytest.mark.parametrize("method", ["ellipsoid", "polytope"])
def test_a_set_plot_has_a_panel_for_each_mode(solved, method):
    problem, sets = solved("truck", method)
    run = simulate(problem, sets)
    figure = plot_sets(sets, ["v0", "u"], run=run)
    assert len(figure.axes) == 7
    assert np.array_equal(figure.axes[0].lines[0].get_ydata(), run["u"])
    with pytest.raises(sh.InputError, match="did you mean 'v0'"):
        plot_sets(sets, ["v00", "u"])


def cart(changes):
    problem = sh.example_problem("starter", changes)
    return problem, compute_sets(problem)


def test_the_sliding_region_reaches_every_rest_state():
    sets = cart({"modes.free.state": {"lower": [0, -1], "upper": [100, 10]}})[1]
    outline = sliding_outline(SlidingSets(sets), "free", [0, 1], np.array([100.0, 11]))
    covered, stored = Path(outline), Path(set_outline(sets, "free", [0, 1]))
    rests = [[position, 0] for position in (1, 10, 50, 99)]
    assert (covered.contains_points(rests).all(), stored.contains_points(rests[:3]).any()) == (True, False)
    assert np.all(np.abs(outline - [50, 4.5]) <= [50 + 1e-6, 5.5 + 1e-6])
    assert [len(plot_sets(sets, sliding=shown).axes[0].patches) for shown in (True, False)] == [3, 2]


@pytest.mark.parametrize("far", [1e8, np.inf])
def test_a_far_bound_stays_out_of_view(far):
    problem, sets = cart({"modes.free.state": {"lower": [-5, -3], "upper": [far, 3]}})
    run = simulate(problem, sets)
    for low, high in (plot_runs(run).axes[0].get_ylim(), plot_sets(sets, run=run).axes[0].get_xlim()):
        assert -20 < low < -5 < 4.5 < high < 200


def test_the_whole_bound_of_an_estimate_is_in_view():
    system = sh.System(
        sh.Dynamics(0.5, 1),
        sh.Mode(sh.Polytope(lower=-1e3, upper=1e3)),
        sensors={"measured": "x1", "start_error": 1, "noise": 1},
    )
    run = simulate(sh.Problem(system, scenario={"start": 0, "duration": 5, "noise": "none"}))
    low, high = plot_runs(run, "x1").axes[0].get_ylim()
    assert min(-low, high) > run.error_bounds[0, 0] > 0.1


def test_outputs_changes_and_estimates_are_drawn():
    changes = {"outputs": {"names": ["tip"], "C": [[1, 0.5]]}, "modes.free.output": {"upper": 4.8}}
    changes |= {"modes.free.input_change": {"lower": -0.4, "upper": 0.4}, "system.input_delay": 1}
    changes |= {"sensors": {"measured": "position", "noise": 1e-3}, "controller.horizon": 20}
    problem, sets = cart(changes)
    run = simulate(problem, sets)
    panels = {panel.get_ylabel(): panel for panel in plot_runs(run).axes}
    assert list(panels) == ["position (m)", "speed (m/s)", "tip", "push (m/s²)", "change of push (m/s²)"]
    assert [set(panels[name].lines[1].get_ydata()) for name in ("tip", "change of push (m/s²)")] == [
        {4.8},
        {0.4},
    ]
    band = panels["speed (m/s)"].collections[0].get_paths()[0]
    assert band.contains_points(np.column_stack([run.times, run["speed"]])[1:-2]).all()
    safe, *_, stored = (patch.get_xy() for patch in plot_sets(sets).axes[0].patches)
    assert (safe @ [1, 0.5]).max() == pytest.approx(4.8)
    assert (stored @ [1, 0.5]).max() < 4.8
    law = plot_sets(sets, ["speed", "push"]).axes[0].patches[-1].get_xy()
    assert 0.1 < np.abs(law[:, 1]).max() <= 1


@pytest.mark.parametrize("name", ["<b>x</b>", "=1+1", r"$\nosuch$", "_hidden"])
def test_names_stay_text(tmp_path, name):
    mode = sh.Mode(sh.Polytope(lower=-1, upper=1), sh.Polytope(lower=-0.1, upper=0.1))
    system = sh.System({name: sh.Dynamics([[1, 1], [0, 1]], [0, 1])}, {name: mode}, states=[name, "v"])
    scenario = {"start": 0, "duration": 30}
    problem = sh.Problem(system, controller={"cost": {"state_linear": [-1, 0]}}, scenario=scenario)
    sets = compute_sets(problem)
    result = bench(problem, [2], sets, workers=1)
    result.save(tmp_path)
    result.rows[0].run.save_csv(tmp_path / "run.csv")

    page = (tmp_path / "report.html").read_text()
    assert f"of mode {name}".replace("<", "&lt;").replace(">", "&gt;") in page
    assert "<b>" not in page
    for file in ("results.csv", "run.csv"):
        cells = [cell for row in csv.reader((tmp_path / file).read_text().splitlines()) for cell in row]
        assert any(name in cell for cell in cells)
        assert not any(cell.startswith("=") for cell in cells)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        drawn = list(ElementTree.fromstring(image_bytes(plot_sets(sets), "svg")).itertext())
    assert {name, f"mode {name}"} <= set(drawn)


def labels_of(figure):
    return [panel.get_ylabel() for panel in figure.axes]


def legend_of(figure):
    (legend,) = figure.legends
    return dict(zip((text.get_text() for text in legend.texts), legend.legend_handles, strict=True))


def integrator(scenario, **cost):
    """x moves by at most 1 in a step."""
    mode = sh.Mode(sh.Polytope(lower=-500, upper=500), sh.Polytope(lower=-1, upper=1))
    system = sh.System(sh.Dynamics(1, 1), mode, states=["x"], inputs=["u"])
    controller = {"horizon": 3, "cost": {"state_weight": 1, "input_weight": 1e-3} | cost}
    return sh.Problem(system, controller=controller, scenario={"start": 0} | scenario)


def test_a_limit_that_binds_gets_a_panel_and_a_flat_state_none():
    """Twelve lags share one input. The first never moves, and only the last has a near limit."""
    mode = sh.Mode(sh.Polytope(upper=[50] * 11 + [1]), sh.Polytope(lower=-9, upper=9))
    system = sh.System(sh.Dynamics(0.5 * np.eye(12), [0] + [1] * 11), mode)
    cost = {"state_weight": 1, "state_reference": {"x7": 40}}
    run = simulate(sh.Problem(system, controller={"cost": cost}, scenario={"start": 0, "duration": 9}))
    shown = labels_of(plot_runs(run))
    assert (len(shown), {"x12", "x7", "u1"} <= set(shown), "x1" in shown) == (8, True, False)


def test_a_motion_between_far_bounds_is_not_flat():
    mode = sh.Mode(sh.Polytope(lower=[-1e7, -2], upper=[1e7, 2]), sh.Polytope(lower=-1, upper=1))
    system = sh.System(sh.Dynamics(np.eye(2), np.eye(2)), mode)
    cost = {"state_weight": 1, "state_reference": [3, 1]}
    figure = plot_runs(
        simulate(sh.Problem(system, controller={"cost": cost}, scenario={"start": 0, "duration": 9}))
    )
    assert labels_of(figure)[0] == "x1"
    assert figure.axes[0].get_ylim() == pytest.approx((0, 3), abs=0.3)


def test_a_limit_on_two_states_that_binds_gets_a_panel():
    run = simulate(sh.example_problem("cruise-control", {"scenario.duration": 10}))
    panel = plot_runs(run).axes[-1]
    lower, _, series = (line.get_ydata() for line in panel.lines)
    assert (panel.get_ylabel(), set(lower)) == ("gap - 1.4 speed", {10})
    assert series == pytest.approx(run["gap"] - 1.4 * run["speed"])


def test_the_reference_goes_on_past_a_failure():
    problem = sh.example_problem(
        "lane-keeping", {"scenario.references": [{"time": 10, "state": [0.2, 0, 0]}]}
    )
    run = simulate(problem)
    reference = plot_runs(run, "offset").axes[0].lines[-1]
    assert run.failure.time < 10
    assert reference.get_xydata()[-1] == pytest.approx([12, 0.2])


def test_safe_runs_are_darker_and_wider_than_classical_ones(solved):
    problem, sets = solved()
    runs = [simulate(problem, own, horizon=horizon) for own in (None, sets) for horizon in (1, 2, 3, 4)]
    lines = list(legend_of(plot_runs(runs, "v0")).values())[:8]
    lightness = [np.dot(to_rgb(line.get_color()), [0.299, 0.587, 0.114]) for line in lines]
    assert max(lightness[4:]) < min(lightness[:4])
    assert min(line.get_linewidth() for line in lines[4:]) > max(line.get_linewidth() for line in lines[:4])


def test_moving_limits_and_the_steps_that_miss_them_are_drawn():
    """The bound of 5 from t = 4 on is told at t = 3, and x is within it at t = 8."""
    schedule = {"t": [0, 4], "x_lower": [-9, 5], "u_price": [0, 0.001]}
    figure = plot_runs(simulate(integrator({"duration": 12, "schedule": schedule, "foresight": 1})))
    assert labels_of(figure) == ["x", "u", "price of u"]
    assert figure.axes[0].lines[-1].get_ydata()[[3, 4, 12]].tolist() == [-9, 5, 5]
    (strip,) = figure.axes[0].collections[-1].get_paths()
    assert (strip.vertices[:, 0].min(), strip.vertices[:, 0].max()) == (3, 7)
    assert {"moving limit", "limits not accepted: classical, horizon 3"} <= set(legend_of(figure))


def test_a_state_shown_as_another_quantity_has_its_limits_and_view_in_that():
    """The square root of the position, between limits of 1 and 100."""
    changes = {
        "system.display": {"position": {"power": 0.5}},
        "modes.free.state": {"lower": [1, -3], "upper": [100, 3]},
    }
    changes |= {"scenario.start": [4, 0], "controller.cost.state_reference": [81, 0], "scenario.duration": 40}
    panel = plot_runs(simulate(sh.example_problem("starter", changes)), "position").axes[0]
    assert [line.get_ydata()[0] for line in (*panel.lines[:3], panel.lines[-1])] == pytest.approx(
        [1, 10, 2, 9]
    )
    assert 0 < panel.get_ylim()[0] < 1


def test_a_narrow_margin_to_a_moving_limit_gets_a_panel():
    t = np.arange(100)
    schedule = {"t": t, "x_reference": t / 2, "x_upper": t / 2 + 2}
    panel = plot_runs(simulate(integrator({"duration": 80, "schedule": schedule}))).axes[-1]
    assert panel.get_ylabel() == "x\nbelow its moving limit"
    assert panel.lines[-1].get_ydata() == pytest.approx(2, abs=0.01)


def test_waiting_modes_share_the_panel_of_their_mode(solved):
    figure = plot_sets(solved("lane-keeping")[1])
    assert [panel.get_title() for panel in figure.axes] == ["mode wide", "mode narrow"]
    assert len(figure.axes[0].lines) - len(figure.axes[1].lines) == 4
    keys = legend_of(figure)
    for patch, label in zip(
        figure.axes[1].patches[1:], ("covered as the set slides", "invariant set"), strict=True
    ):
        assert patch.get_facecolor() == keys[label].get_facecolor()
        assert patch.get_facecolor()[3] == 1


def test_the_graph_shows_the_modes_as_written(command, tmp_path):
    figure = plot_graph(sh.example_problem("lane-keeping", {"modes.narrow.dwell": 3}))
    texts = sorted(text.get_text() for text in figure.axes[0].texts)
    assert texts == ["ahead", "ahead", "narrow\ndwell 3", "sign (notice 5)", "wide", "widen"]
    arguments = "plot", example_path("lane-keeping"), "--graph", "-o", tmp_path / "graph.svg"
    assert (command(*arguments)[0], (tmp_path / "graph.svg").exists()) == (0, True)
    assert command(*arguments, "--run")[0] == 2
