"""Outputs, rates, delays, soft limits, "lqr" and forecasts, on random plants."""

import numpy as np
import pytest

import safehorizon as sh
from online.features.plants import box, sets_of
from online.oracle.closed_loop import follow

FEATURES = (
    "outputs",
    "feedthrough",
    "rates",
    "change_weight",
    "delays",
    "soft",
    "lqr",
    "switching",
    "forecast",
)
HORIZON = 5
STATES, INPUTS, OUTPUTS = ("a", "b", "c"), ("p", "q"), ("y", "z")


class Case:
    """A random plant and cost with some features."""

    def __init__(self, features, seed):
        self.has, rng = set(features), np.random.default_rng(seed)
        self.modes = ["one", "two"][: 1 + ("switching" in self.has)]
        drawn = {mode: rng.normal(size=(3, 3)) for mode in self.modes}
        self.A = {mode: 0.8 * A / np.linalg.norm(A, 2) for mode, A in drawn.items()}
        self.B = {mode: 0.5 * rng.normal(size=(3, 2)) for mode in self.modes}
        self.G = rng.normal(size=(3, 1)) * ("forecast" in self.has)
        self.C, self.D = rng.normal(size=(2, 3)), np.zeros((2, 2))
        self.D[1] = rng.normal(size=2) * ("feedthrough" in self.has)
        self.delays = [[2, 0], [1, 3]][seed % 2] if "delays" in self.has else [0, 0]
        self.has_outputs = bool(self.has & {"outputs", "feedthrough"})
        self.output_limit, self.rate = {"one": 1.0, "two": 0.8}, {"one": 0.15, "two": 0.25}
        self.start, self.previous = rng.uniform(-0.1, 0.1, 3), rng.uniform(-0.1, 0.1, 2)
        # With "lqr" the references are at equilibrium, so that the cost of going on for ever is finite.
        steady_input = rng.choice([-1.0, 1.0], 2) * 0.9
        equilibrium = np.linalg.solve(np.eye(3) - self.A["one"], self.B["one"] @ steady_input)
        if "lqr" not in self.has:
            equilibrium, steady_input = 2 * rng.normal(size=3), 0.3 * steady_input
        elif "switching" in self.has:
            equilibrium, steady_input, self.start = 0 * equilibrium, 0 * steady_input, 3 * self.start
        self.cost = {
            "state_weight": rng.uniform(0.5, 2, 3),
            "input_weight": rng.uniform(0.1, 1, 2),
            "terminal_weight": "lqr" if "lqr" in self.has else rng.uniform(1, 3, 3),
            "state_reference": equilibrium,
            "input_reference": steady_input,
        }
        if self.has_outputs:
            self.cost |= {
                "output_weight": rng.uniform(0.5, 2, 2),
                "output_reference": self.C @ equilibrium + self.D @ steady_input,
            }
        if "change_weight" in self.has:
            self.cost["input_change_weight"] = rng.uniform(0.5, 3, 2)
        if "soft" in self.has:
            soft = {"a": {"lower": -0.05, "upper": 0.1}, "b": {"lower": 0.1}, "q": {"upper": -0.05}}
            soft |= {"y": {"upper": 0.0}, "z": {"lower": 0.02, "upper": 0.02}} if self.has_outputs else {}
            self.cost["soft_limits"] = {name: ends | {"weight": 4.0} for name, ends in soft.items()}

    def system(self):
        disturbance = (
            {"G": self.G, "disturbance": sh.Polytope(lower=[-0.01], upper=[0.03])} if self.G.any() else {}
        )
        modes = {}
        for mode in self.modes:
            limits = {"output": box([self.output_limit[mode]] * 2)} if self.has_outputs else {}
            limits |= {"input_change": box([self.rate[mode]] * 2)} if "rates" in self.has else {}
            modes[mode] = sh.Mode(box([5.0] * 3), box([1.0] * 2), mode, **limits)
        return sh.System(
            {mode: sh.Dynamics(self.A[mode], self.B[mode], **disturbance) for mode in self.modes},
            modes,
            [sh.Transition(a, b, b, dynamics=b) for a in self.modes for b in self.modes],
            states=STATES,
            inputs=INPUTS,
            outputs={"names": OUTPUTS, "C": self.C, "D": self.D} if self.has_outputs else None,
            input_delay=self.delays,
        )

    def requests(self, k, disturbances):
        """The forecast is true for this step, and revised for the later ones."""
        if "forecast" not in self.has:
            return {}
        return {"forecast": np.array([disturbances[0, 0], -0.01 * (k % 2), np.nan, 0.02])}

    def follow(self, system, sets=None):
        options, first = {"horizon": HORIZON, "cost": self.cost}, {"previous_input": self.previous}
        follow(system, sets, options, self.requests, start=self.start, steps=3, **first)


CASES = [(feature,) for feature in FEATURES] + [
    ("feedthrough", "delays"),
    ("feedthrough", "delays", "lqr", "change_weight"),
    ("feedthrough", "rates", "soft", "switching"),
    ("rates", "change_weight", "delays", "switching", "forecast"),
    FEATURES[:-1],
    tuple(feature for feature in FEATURES if feature != "lqr"),
]


@pytest.mark.parametrize(("seed", "features"), list(enumerate(CASES)), ids=lambda value: str(value))
def test_classical_plans_are_optimal(features, seed):
    case = Case(features, seed)
    case.follow(case.system())


@pytest.mark.parametrize("features", [("outputs", "soft", "change_weight"), ("feedthrough", "rates", "lqr")])
def test_safe_plans_are_optimal(features):
    case = Case(features, 1)
    sets = sets_of(case.system())
    case.follow(sets.system, sets)
