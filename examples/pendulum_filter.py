"""A safety filter keeps Gymnasium's nonlinear Pendulum-v1 upright under a random policy.

The filter knows only a linear model. What that misses is declared as a disturbance, so the guarantee holds
for the real pendulum. This needs: pip install gymnasium
"""

import gymnasium
import numpy as np

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import SafetyFilter

STEPS, HORIZON = 50_000, 5
MAX_ANGLE, MAX_SPEED, MAX_TORQUE, DT = 0.3, 2.0, 2.0, 0.05

# Gymnasium's step, with the angle measured from upright:
#     speed += (15 sin(angle) + 3 torque) DT,   then   angle += speed DT
A = np.array([[1 + 15 * DT**2, DT], [15 * DT, 1]])
push = np.array([DT**2, DT])  # what an angular acceleration does in one step
B = 3 * push

# sin(angle) = angle + w, and |w| <= |angle|^3 / 6 while the limit holds.
bend = MAX_ANGLE**3 / 6
# Observations and actions are float32, which is off by at most 2^-24 of a value. That moves the angle, read
# from its sine and cosine, by at most 2^-24 |sin(2 angle)|. The filter sees x + e, so what it sees is pushed
# by e_next - A e, and by the torque's rounding, to which Gymnasium's own product adds as much again.
seen = 2.0**-24 * np.array([2 * MAX_ANGLE, MAX_SPEED])
rounding = seen + A @ seen + B * 2.0**-23 * MAX_TORQUE
bounds = np.array([bend, *rounding])

# The limits are on what is seen, so they leave room for its error.
limits = np.array([MAX_ANGLE, MAX_SPEED]) - seen
system = sh.System(
    sh.Dynamics(
        A, B, G=np.column_stack([15 * push, np.eye(2)]), disturbance=sh.Polytope(lower=-bounds, upper=bounds)
    ),
    sh.Mode(sh.Polytope(lower=-limits, upper=limits), sh.Polytope(lower=-MAX_TORQUE, upper=MAX_TORQUE)),
    dt=DT,
)
guard = SafetyFilter(system, compute_sets(system), horizon=HORIZON)
pendulum = gymnasium.make("Pendulum-v1", max_episode_steps=STEPS)

for filtered in (False, True):
    observation, _ = pendulum.reset(seed=0, options={"x_init": 0.05, "y_init": 0.05})
    pendulum.action_space.seed(0)
    steps = corrections = doubts = widest = 0
    while steps < STEPS and widest <= MAX_ANGLE:
        torque = wanted = pendulum.action_space.sample()
        if filtered:
            cosine, sine, speed = observation.astype(float)
            result = guard.step([np.arctan2(sine, cosine), speed], wanted=wanted)
            torque = result.input.astype(np.float32)
            corrections += torque[0] != wanted[0]
            doubts += not (result.guaranteed and result.as_expected)
        observation, *_ = pendulum.step(torque)
        steps, widest = steps + 1, max(widest, abs(pendulum.unwrapped.state[0]))
    if filtered:
        print(f"with the filter: {steps} steps, within {widest:.6f} rad; {corrections} corrections")
        print(f"steps not guaranteed, or not as expected: {doubts}")
    else:
        print(f"without the filter: past {MAX_ANGLE} rad after {steps} steps")
