"""Random problems as people write them: round numbers, equilibria on limits, and the features combined.

The plant, its signs and its limits are acted out from the drawn numbers, with none of the package's code.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import expm

import safehorizon as sh

INF = np.inf


@dataclass
class Problem:
    """Limits are (lower, upper) on (x, u, y), in the open mode and in the one that a sign announces."""

    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    limits: dict
    rest: np.ndarray
    notice: int = 0
    # The input's effect in the second mode, and under each further model, as multiples of B.
    gain_in_zone: float = 1.0
    gains: tuple = ()
    G: np.ndarray = None
    wind: tuple = (0.0, 0.0)
    measured: bool = False
    output: np.ndarray = None
    delay: int = 0
    rate: float = INF
    noise: float = None
    method: str = "auto"
    margin: float = 0.0
    options: dict = field(default_factory=dict)

    @property
    def names(self):
        n, m = self.B.shape
        return [*(f"x{i + 1}" for i in range(n)), *(f"u{i + 1}" for i in range(m)), "y"]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _vehicle(rng):
    """It cannot reverse, or has a least speed. It may have drag, and may have to stop at a line."""
    top, least = pick(rng, 10, 20, 25, 30), pick(rng, 0, 0, 0, 2, -5)
    line = pick(rng, INF, INF, INF, 200) if least <= 0 else INF
    lower, upper = [pick(rng, -INF, -INF, 0), least, -pick(rng, 1, 2, 3)], [line, top, pick(rng, 0.8, 1, 2)]
    zone = {1: (least, pick(rng, 5, 8))}
    return [[0, 1], [0, -pick(rng, 0, 0, 0.02)]], [[0], [1]], [0, 0], lower, upper, zone, [10, max(least, 0)]


def _room(rng):
    """A heater that cannot cool, under a band whose lower end may be the outside temperature."""
    outside, loss = pick(rng, 10, 15, 290), pick(rng, 0.1, 0.2, 0.5)
    lower, upper = [outside + pick(rng, 0, 0, 2), 0], [outside + 12, pick(rng, 5, 10)]
    zone = pick(rng, {0: (lower[0], outside + 6)}, {0: (outside + 4, outside + 12)}, {1: (0, 3)})
    return [[-loss]], [[1]], [loss * outside], lower, upper, zone, [outside + 5]


def _tanks(rng):
    """Two tanks in a row that may run empty, with a pump and perhaps a valve."""
    flow, valve = pick(rng, 0.2, 0.5), rng.random() < 0.5
    B = [[1, 0], [0, -1]] if valve else [[1], [0]]
    lower, upper = [0, 0, 0, *[0] * valve], [10, pick(rng, 8, 10), pick(rng, 2, 4), *[1] * valve]
    zone = pick(rng, {1: (0, 5)}, {0: (0, 6)})
    return [[-flow, 0], [flow, -pick(rng, 0.25, 0.5)]], B, [0, 0], lower, upper, zone, [2, 2]


def _cart(rng):
    """It runs between walls, far from the origin or not, and may be unstable."""
    middle, half = pick(rng, 0, 0, 5, 1000), pick(rng, 1, 5)
    tilt = pick(rng, 0, 0, 0.1, -1)
    lower, upper = [middle - half, -2, -pick(rng, 1, 2)], [middle + half, pick(rng, 2, 3), 1]
    zone = pick(rng, {0: (middle - half, middle)}, {1: (-1, 1)}, {2: (-0.5, 0.5)})
    return [[0, 1], [tilt, 0]], [[0], [1]], [0, -tilt * middle], lower, upper, zone, [middle - half / 2, 0]


def _follower(rng):
    """The gap to a car at a steady speed, which may outrun it."""
    lead = pick(rng, 10, 20)
    lower, upper = [5, 0, -3], [pick(rng, INF, INF, 100), pick(rng, lead, 25), pick(rng, 1, 2)]
    zone = pick(rng, {1: (0, lead)}, {0: (10, upper[0])})
    return [[0, -1], [0, 0]], [[0], [1]], [lead, 0], lower, upper, zone, [40, lead / 2]


def draw_problem(rng):
    def chance(share):
        return rng.random() < share

    A, B, c, lower, upper, zone, rest = pick(rng, _vehicle, _vehicle, _room, _tanks, _cart, _follower)(rng)
    (n, m), dt = np.shape(B), pick(rng, 0.25, 0.5, 1.0)
    held = expm(dt * np.vstack([np.column_stack([A, B, c]), np.zeros((m + 1, n + m + 1))]))[:n]
    limits = {"open": np.array([[*lower, -INF], [*upper, INF]], float)}
    problem = Problem(held[:, :n], held[:, n:-1], held[:, -1], limits, np.array(rest, float))
    if chance(0.2):
        problem.output = np.array([*[0] * (n - 1), 1, pick(rng, 0, 0.5), *[0] * (m - 1)])
        limits["open"][1, -1] = upper[n - 1] - pick(rng, 0, 1)
    if chance(0.65):
        limits["zone"], problem.notice = limits["open"].copy(), pick(rng, 1, 2, 3, 5)
        for i, ends in zone.items():
            limits["zone"][:, i] = ends
        problem.gain_in_zone = pick(rng, 1, 1, 1, 1, 0.8)
    if chance(0.35):
        problem.G, problem.wind = problem.B[:, 0], pick(rng, (-0.05, 0.05), (0, 0.1), (-0.1, 0))
        problem.measured = chance(0.25)
    problem.gains = pick(rng, (0.9, 1.1), (0.8,)) if chance(0.15) else ()
    problem.noise = 0.01 if chance(0.12) else None
    problem.rate = pick(rng, 0.5, 1) if chance(0.15) else INF
    problem.delay = int(chance(0.15) and problem.output is None)
    problem.method = pick(rng, "auto", "auto", "ellipsoid", "polytope")
    # Single precision needs one.
    problem.margin = pick(rng, 0, 0, 0, 0.01)
    named = problem.names[: n + m + (problem.output is not None)]
    problem.options = {
        "horizon": pick(rng, 1, 3, 6, 10),
        "preview": pick(rng, 1, 1, 2, 10),
        "membership": "every" if chance(0.1) else "terminal",
        "sliding": not chance(0.1),
        "backup": 4 if chance(0.25) and problem.gain_in_zone == 1 else None,
        "moving_limits": [name for name in named if chance(0.3)],
        "half_spaces": int(chance(0.15)),
    }
    return problem


def system_of(problem):
    n, m = problem.B.shape

    def dynamics(gain):
        wind = sh.Polytope(lower=problem.wind[0], upper=problem.wind[1])
        blown = (
            {} if problem.G is None else {"G": problem.G, "disturbance": wind, "measured": problem.measured}
        )
        models = [{"B": gain * other * problem.B} for other in problem.gains]
        return sh.Dynamics(problem.A, gain * problem.B, problem.c, models=models, **blown)

    def mode(limits):
        x, u, y = (sh.Polytope(lower=low, upper=high) for low, high in np.hsplit(limits, [n, n + m]))
        change = sh.Polytope(lower=-problem.rate, upper=problem.rate)
        return sh.Mode(x, u, input_change=change, **({} if problem.output is None else {"output": y}))

    ways = [sh.Transition("open", "open", "on", "open")]
    maps = {"open": dynamics(1.0)}
    if problem.notice:
        own = "open" if problem.gain_in_zone == 1 else "zone"
        maps[own] = dynamics(problem.gain_in_zone)
        ways.append(sh.Transition("open", "zone", "sign", "open", notice=problem.notice))
        ways += [sh.Transition("zone", "zone", "on", own), sh.Transition("zone", "open", "end", own)]
    output = problem.output
    return sh.System(
        maps,
        {name: mode(limits) for name, limits in problem.limits.items()},
        ways,
        input_delay=problem.delay,
        outputs=None if output is None else {"names": ["y"], "C": [output[:n]], "D": [output[n:]]},
        sensors=problem.noise
        and {"measured": problem.names[:n], "noise": problem.noise, "start_error": 0.01},
    )


def draw_road(problem, rng, steps):
    """Return each step's signal, and whether the zone's limits bind at its start."""
    signals, zone, waiting = [], [False], 0
    for _ in range(steps):
        changes = problem.notice and not waiting and rng.random() < 0.08
        signals.append(("end" if zone[-1] else "sign") if changes else "on")
        waiting = problem.notice if signals[-1] == "sign" else waiting
        zone.append(waiting == 1 or (zone[-1] and not changes))
        waiting = max(waiting - 1, 0)
    return signals, zone
