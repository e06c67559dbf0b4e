"""Options and requests that drive the stored plants against their constraints."""

import numpy as np

from online.stored_sets import stored_sets

STEPS = 6
_COMMON = {"horizon": 5, "cost": {"state_weight": 1, "input_weight": 0.3}}
# The previews are short enough for robust sets to hold the tube, so the terminal step is the preview.
OPTIONS = {
    "sliding": _COMMON | {"preview": 3},
    "fixed": _COMMON | {"preview": 2, "sliding": False},
    "one step": _COMMON | {"preview": 1},
    "every": _COMMON | {"preview": 3, "membership": "every"},
    "backup": _COMMON | {"preview": 2, "backup": 4},
}


def start_of(name):
    first = next(iter(stored_sets(name).system.modes.values()))
    return np.array([0.0, 14.0, 14.0]) if name == "truck" else np.zeros(first.state.dimension)


def pulled(name):
    """Return requests that give what must be measured, and a reference.

    That lies outside the safe set, so that the constraints bind. At the last step of a run it lies near the
    start, so that the weights matter.
    """
    system = stored_sets(name).system
    n, measured = len(system.states), np.array(next(iter(system.dynamics.values())).measured)
    far = np.array([0.0, 30.0, 30.0]) if name == "truck" else np.full(n, 6.0)

    def requests(k, disturbances):
        noise = np.random.default_rng(k).normal(size=(_COMMON["horizon"], n) if k % 2 else n)
        given = {"reference": np.resize(start_of(name), n) + 0.3 * noise if k == STEPS - 1 else far + noise}
        return given | ({"forecast": np.where(measured, disturbances[:1], np.nan)} if measured.any() else {})

    return requests
