"""The pictures that explain the method. Each is drawn from real runs of the controller."""

import numpy as np
from matplotlib.figure import Figure

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.online.sliding import SlidingSets
from safehorizon.sim import simulate

MODE, HORIZON, STEPS, WALL = "free", 5, 90, 5.0
CLASSICAL, SAFE, SETS = "#c8501e", "#1f5fa8", "#3d8b5f"


def drive(problem: sh.Problem, sets: sh.InvariantSets | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the states up to the first one past the wall, and each plan that kept the limits."""
    controller, model = Controller(problem, sets, horizon=HORIZON), problem.system.dynamics["roll"]
    signals = [problem.system.modes[MODE].nominal] * HORIZON
    states, plans = [problem.scenario.start], []
    while len(states) <= STEPS and states[-1][0] <= WALL:
        result = controller.step(states[-1], MODE, signals)
        if result.status == "solved":
            plans.append(result.states)
        states.append(model.A @ states[-1] + model.B @ result.input)
    return np.array(states), plans


def idea() -> Figure:
    """The starter problem's cart under classical and under safe MPC, at the same horizon."""
    problem = sh.example_problem("starter")
    sets = compute_sets(problem)
    angles = np.linspace(0, 2 * np.pi, 361)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    stored = sets[MODE].center + np.linalg.solve(sets[MODE].factor, circle.T).T
    sliding = SlidingSets(sets)
    slid = np.array([sliding.support(MODE, direction) for direction in circle])
    (crash, crash_plans), (stop, stop_plans) = drive(problem, None), drive(problem, sets)

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(*stored.T, color=SETS, linewidth=1, label="the invariant set")
    axes.fill(*slid.T, color=SETS, alpha=0.15, linewidth=0, label="its shifted and scaled copies")
    axes.plot([-WALL, -WALL, WALL, WALL], [-3, 3, 3, -3], color="black", linewidth=1.5, label="the limits")
    axes.plot(*crash.T, "--", color=CLASSICAL, label="classical MPC")
    axes.plot(*stop.T, color=SAFE, label="safe MPC")
    axes.plot(*crash[-1], "X", color=CLASSICAL, markersize=10)
    shown = [(crash_plans[-1], CLASSICAL, "the last plan:\ntoo fast to stop", (3.1, 2.1))]
    shown += [(stop_plans[32], SAFE, "each plan ends\nin a terminal set", (-0.6, 1.0))]
    for plan, color, text, place in shown:
        axes.plot(*plan.T, "o", color=color, markersize=4)
        axes.annotate(text, plan[-1], place, color=color, arrowprops={"arrowstyle": "-", "color": color})
    axes.set(xlabel="position (m)", ylabel="speed (m/s)", xlim=(-5.3, 5.6), ylim=(-0.5, 3.3))
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    return figure


def truck() -> Figure:
    """The shipped truck before a drop of the speed limit, under classical and under safe MPC."""
    problem, horizon = sh.example_problem("truck"), 23
    classical, safe = (simulate(problem, sets, horizon=horizon) for sets in (None, compute_sets(problem)))
    assert (classical.failure is None, safe.failure is None) == (False, True)
    safe_sets = [problem.system.modes[mode].state for mode in safe.modes]
    limit = [rows.h[rows.H[:, 1] > 0].min() for rows in safe_sets]  # on v0

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(safe.times, limit, 40, step="post", color="0.9")
    axes.step(safe.times, limit, where="post", color="black", linewidth=1)
    axes.plot(classical.times, classical["v0"], "--", color=CLASSICAL, linewidth=2)
    axes.plot(classical.times[-1], classical["v0"][-1], "X", color=CLASSICAL, markersize=11)
    axes.plot(safe.times, safe["v0"], color=SAFE, linewidth=3)
    axes.text(20.8, 36.7, "classical MPC: too fast to brake, no feasible plan", color=CLASSICAL, ha="center")
    axes.text(11, 18, "safe MPC:\nalways able to brake", color=SAFE, fontweight="bold")
    axes.text(45, 26, "above the speed limit", ha="center", color="0.3")
    axes.set(xlabel="time (s)", ylabel="speed (m/s)", xlim=(0, 60), ylim=(8, 40))
    return figure


def tube() -> Figure:
    """One plan of a cart in the wind, and the paths that follow it with no further solve."""
    steps, strength, top_speed = 40, 0.3, 1.0
    wind = sh.Polytope(lower=-strength, upper=strength)
    roll = sh.Dynamics([[0, 1], [0, 0]], [0, 1], G=[0, 1], disturbance=wind, continuous=True)
    rail = sh.Polytope(lower=[0, -top_speed], upper=[20, top_speed])
    cart = sh.System(roll, sh.Mode(rail, sh.Polytope(lower=-1, upper=1)), dt=0.1)
    cost = {"state_weight": [1, 0], "input_weight": 0.01, "state_reference": [19, 0]}
    controller, model = Controller(cart, compute_sets(cart), horizon=steps, cost=cost), cart.dynamics["step"]

    def speeds(winds: np.ndarray) -> np.ndarray:
        controller.reset()
        states, controller.deadline = [np.array([10.0, 0.5])], None
        for w in winds:
            result = controller.step(states[-1])
            assert result.guaranteed
            states.append(model.A @ states[-1] + model.B @ result.input + model.G @ [w])
            controller.deadline = 1e-9
        return np.array(states)[:, 1]

    shown = 25
    times, random = cart.dt * np.arange(shown + 1), np.random.default_rng(0)
    # A wind that turns once reaches the tube's edge, since the impulse response changes its sign once.
    turning = [np.where(np.arange(shown) < k, strength, -strength) for k in range(shown + 1)]
    extremes = np.array([speeds(sign * winds) for winds in turning for sign in (1, -1)])
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(times, extremes.min(0), extremes.max(0), color=SAFE, alpha=0.15, label="the tube")
    for number in range(6):
        path = speeds(np.repeat(random.choice([-strength, strength], shown), 2)[:shown])
        axes.plot(times, path, color="0.45", linewidth=0.7, label=None if number else "paths in the wind")
    axes.plot(times, speeds(np.zeros(shown)), color=SAFE, linewidth=3, label="the nominal plan")
    axes.axhline(top_speed, color="black", label="the speed limit")
    axes.set(xlabel="time (s)", ylabel="speed (m/s)", xlim=(0, times[-1]))
    axes.legend(loc="lower right", frameon=False)
    return figure


DRAWINGS = {"idea.png": idea, "truck.png": truck, "tube.png": tube}
