"""A safety filter around a driver who floors it, slams the brakes and ignores every sign."""

import numpy as np

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import SafetyFilter

STEPS, HORIZON = 300, 8

system = sh.truck(trailers=1)
drive = system.dynamics["drive"]
guard = SafetyFilter(system, compute_sets(system), horizon=HORIZON)

signals = ["d"] * (STEPS + HORIZON)
signals[60], signals[150] = "a", "b"

for filtered in (False, True):
    state, mode = np.array([0.0, 10.0, 10.0]), "d0"
    breaches = corrections = 0
    for k in range(STEPS):
        wanted = np.array([4.0 if k % 100 < 70 else -4.0])
        applied = guard.step(state, mode, signals[k : k + HORIZON], wanted).input if filtered else wanted
        state = drive.A @ state + drive.B @ applied
        mode = system.next_mode(mode, signals[k])
        corrections += not np.array_equal(applied, wanted)
        breaches += not system.modes[mode].state.contains(state)
    print(f"{'with' if filtered else 'without'} the filter: {breaches} breaches, {corrections} corrections")
