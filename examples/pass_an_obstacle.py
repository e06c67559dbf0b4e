"""A robot drives around a round obstacle. Each step gives it a half-space that keeps it outside.

The half-space is the obstacle's tangent on the side of the robot. One that comes too late is not accepted,
and the last accepted one then still holds, so the robot is outside the obstacle at every step.
"""

import numpy as np

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller

CENTRE, RADIUS, GOAL = np.array([0.0, -0.3]), 2.0, np.array([8.0, 0.0])

# The states are the position and the velocity in the plane, and the inputs are the accelerations.
motion = sh.Dynamics(np.eye(4, k=2), np.eye(4, 2, k=-2), continuous=True)
limits = sh.Mode(
    sh.Polytope(lower=[-10, -10, -2, -2], upper=[10, 10, 2, 2]), sh.Polytope(lower=[-1, -1], upper=[1, 1])
)
system = sh.System(motion, limits, dt=0.25, states=["x", "y", "vx", "vy"])
cost = {"state_weight": {"x": 1, "y": 1}, "input_weight": 0.1}
controller = Controller(system, compute_sets(system), horizon=12, half_spaces=1, cost=cost)

state, step, clearance = np.array([-8.0, 0.0, 0.0, 0.0]), system.dynamics["step"], np.inf
for _ in range(120):
    outward = (state[:2] - CENTRE) / np.linalg.norm(state[:2] - CENTRE)
    tangent = (np.append(-outward, [0, 0]), -(outward @ CENTRE + RADIUS))
    result = controller.step(state, reference={"x": GOAL[0], "y": GOAL[1]}, half_spaces=tangent)
    state = step.A @ state + step.B @ result.input
    clearance = min(clearance, np.linalg.norm(state[:2] - CENTRE) - RADIUS)

missed = np.linalg.norm(state[:2] - GOAL)
print(f"It came within {clearance:.3f} m of the obstacle, and ended {missed:.3f} m from its goal.")
