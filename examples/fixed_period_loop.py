"""A controller in a loop with a fixed period, reporting jitter and overruns.

The truck's step is 0.4 s; this loop runs it 200 times faster, at 2 ms.
"""

import time

import numpy as np

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller

PERIOD, STEPS, HORIZON = 0.002, 500, 8

problem = sh.example_problem("truck")
system, drive = problem.system, problem.system.dynamics["drive"]
# Half the period is left for the check, the fallback and the rest of the loop.
controller = Controller(problem, compute_sets(problem), horizon=HORIZON, deadline=PERIOD / 2)

signals = ["d"] * (STEPS + HORIZON)
signals[100], signals[250], signals[400] = "a", "c", "a"
state, mode = np.array([0.0, 10.0, 10.0]), "d0"
lateness, overruns, fallbacks, unguaranteed = [], 0, 0, 0

start = time.perf_counter()
for k in range(STEPS):
    # Each tick is timed from the start, so that delays do not add up.
    tick = start + k * PERIOD
    time.sleep(max(0.0, tick - time.perf_counter()))
    lateness.append(time.perf_counter() - tick)

    result = controller.step(state, mode, signals[k : k + HORIZON])
    state = drive.A @ state + drive.B @ result.input  # your actuator and your sensor go here
    mode = system.next_mode(mode, signals[k])

    overruns += time.perf_counter() > tick + PERIOD
    fallbacks += result.status != "solved"
    unguaranteed += not result.guaranteed

median, worst = 1e6 * np.percentile(lateness, [50, 100])
print(f"{STEPS} steps on {controller.backend}: jitter median {median:.0f} us, worst {worst:.0f} us")
print(f"overruns: {overruns}, fallbacks: {fallbacks}, steps without the guarantee: {unguaranteed}")
