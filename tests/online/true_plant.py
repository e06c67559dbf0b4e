"""A plant that acts out a System as the user wrote it, along a random path of its transitions."""

import numpy as np


def random_path(system, rng, steps):
    """Return transitions from the first mode on, of which about a third are chosen at random."""
    mode, path = next(iter(system.modes)), []
    for _ in range(steps):
        ways = [way for way in system.transitions if way.source == mode]
        nominal = next(way for way in ways if way.signal == system.modes[mode].nominal)
        path.append(ways[rng.integers(len(ways))] if rng.random() < 0.3 else nominal)
        mode = path[-1].target
    return path


def box_of(polytope, size):
    """Return the least and the greatest value that the bounds of a polytope allow each coordinate."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for row, bound in zip(polytope.H, polytope.h, strict=True):
        if np.count_nonzero(row) == 1:
            i = np.flatnonzero(row)[0]
            (upper if row[i] > 0 else lower)[i] = bound / row[i]
    return lower, upper


def disturbance_box(dynamics):
    if dynamics.disturbance is None:
        return np.zeros(0), np.zeros(0)
    return box_of(dynamics.disturbance, dynamics.G.shape[1])


def random_corners(system, path, rng):
    """Return a corner of the disturbance's box for each transition, one a row."""
    boxes = [disturbance_box(system.dynamics[way.dynamics]) for way in path]
    return np.array([np.where(rng.random(len(lower)) < 0.5, lower, upper) for lower, upper in boxes])


def explicit(model, E):
    """Return A, B, c and G without E. A coordinate that E leaves out becomes a further input."""
    rows = len(model.A)
    E = np.eye(rows) if E is None else E
    left_out = np.eye(E.shape[1])[~E.any(axis=0)]
    solved = np.linalg.inv(np.vstack([E, left_out]))
    given, chosen = solved[:, :rows], solved[:, rows:]
    G = np.zeros((rows, 0)) if model.G is None else model.G
    return given @ model.A, np.hstack([given @ model.B, chosen]), given @ model.c, given @ G


class TruePlant:
    """It takes the vertex models in turn, and its sensors are always off by their whole noise."""

    def __init__(self, system, state, previous_input=0.0):
        self.system, self.state, self.steps = system, np.array(state, float), 0
        # The inputs that were chosen, the newest first.
        self.chosen = [np.full(len(system.inputs), previous_input)] * max((1, *system.input_delay))

    def reading(self):
        if not (sensors := self.system.sensors):
            return self.state
        measured = [self.system.states.index(name) for name in sensors.measured]
        return self.state[measured] + sensors.noise * (-1) ** (self.steps // 2)

    def advance(self, transition, chosen, disturbance):
        dynamics = self.system.dynamics[transition.dynamics]
        models = (dynamics, *dynamics.models)
        A, B, c, G = explicit(models[self.steps % len(models)], dynamics.E)
        self.chosen.insert(0, chosen)
        delays = self.system.input_delay
        acting = [self.chosen[delay][i] for i, delay in enumerate(delays)] if any(delays) else chosen
        self.state = A @ self.state + B @ acting + c + G @ disturbance
        self.steps += 1
