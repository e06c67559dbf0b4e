"""An export in single precision in the place of the simulator's controller, whose plant has doubles."""

import ctypes
import subprocess
import warnings
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from typing import get_args

import numpy as np

from safehorizon.model.cost import variable_names
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter, export_c
from safehorizon.online.export.single import MarginError, single_tables
from safehorizon.online.result import Outcome, Status
from safehorizon.sim.closed_loop import Loop
from safehorizon.sim.plant import Plant
from safehorizon.sim.studies.attacks import Attacks

_STATUSES, _OUTCOMES = get_args(Status), get_args(Outcome)
_KINDS = "lower", "upper", "reference", "price"


def advised_sets(problem):
    """Follow the advice that an export gives about the usual sets."""
    sets = compute_sets(problem)
    try:
        single_tables(Controller(problem, sets).design.as_given())
    except MarginError as error:
        return compute_sets(problem, margin=error.margins[0])
    return sets


class StandIn:
    """What the simulator uses of a Controller. A filter gets the `wanted` input, and no reference."""

    def __init__(self, controller, folder, flags=("-O1",)):
        with warnings.catch_warnings(action="ignore"):
            export_c(controller, folder, "c", precision="single")
        self._filters = isinstance(controller, SafetyFilter)
        source, library = Path(__file__).with_suffix(".c"), Path(folder) / "c.so"
        command = ["cc", *flags, *["-DFILTER"] * self._filters, "-shared", "-fPIC", f"-I{folder}", source]
        subprocess.run([*command, "-lm", "-o", library], check=True)
        self._library, self._design, self.preview = (
            ctypes.CDLL(library),
            controller.design,
            controller.preview,
        )
        self._quantities = {name: i for i, name in enumerate(variable_names(self._design.system))}
        self._states, self._inputs = self._design.tables.sizes.states, self._design.space.plant_inputs
        self._out = (ctypes.c_double * (7 + self._inputs + 2 * self._states))()
        self.max_iterations, self.wanted, self.results, self._alive = 200, None, [], []
        self.deadline = None

    def _floats(self, numbers):
        if numbers is None:
            return None
        self._alive.append(np.array(numbers, np.float32).tobytes())
        return self._alive[-1]

    def reset(self, state=None, previous_input=None):
        assert self._library.restart(self._floats(state), self._floats(previous_input)) == 0
        self.results = []

    def set_cost(self, output_reference):
        self._library.set_output_reference(self._floats(output_reference))

    def step(self, state, mode, signals, forecast=None, half_spaces=None, **named):
        self._alive, library = [], self._library
        aim = None if isinstance(named.get("reference"), dict) else named.pop("reference", None)
        # The simulator makes a solve fail by a deadline. This export has no clock.
        iterations = self.max_iterations if self.deadline is None else 0
        for kind, sequences in named.items():
            for name, entries in (sequences or {}).items() if kind in _KINDS[: 4 - 2 * self._filters] else ():
                given = self._quantities[name], self._floats(entries), np.size(entries)
                library.give_sequence(_KINDS.index(kind), *given)
        if forecast is not None:
            library.give_forecast(self._floats(forecast), len(forecast))
        if half_spaces is not None:
            self._give_half_spaces(*map(np.asarray, half_spaces))
        aim = self.wanted() if self._filters else aim
        codes = (ctypes.c_int * len(signals))(*map(self._design.signal_index.get, signals))
        mode = self._design.mode_index[mode]
        assert library.step(self._floats(state), mode, codes, self._floats(aim), iterations, self._out) == 0
        out = np.array(self._out)
        status, solver, guaranteed, as_expected, kept, inputs, iterations = map(int, self._out[:7])
        estimate, error_bound = out[7 + self._inputs :].reshape(2, -1)
        result = SimpleNamespace(
            status=_STATUSES[status],
            solver=_OUTCOMES[solver],
            guaranteed=bool(guaranteed),
            as_expected=bool(as_expected),
            limits_kept=bool(kept),
            iterations=iterations,
            input=out[7:][:inputs],
            estimate=estimate,
            error_bound=error_bound,
            fault="",
        )
        self.results.append(result)
        return result

    def _give_half_spaces(self, H, h):
        H, h = H.reshape(-1, *H.shape[-2:]), np.atleast_2d(h)
        stages, rows = np.arange(max(len(H), len(h))), self._design.tables.sizes.half_spaces
        normals, limits = np.zeros((len(stages), rows, self._states)), np.full((len(stages), rows), np.inf)
        normals[:, : H.shape[1]], limits[:, : h.shape[1]] = (
            own[np.minimum(stages, len(own) - 1)] for own in (H, h)
        )
        self._library.give_half_spaces(self._floats(normals), self._floats(limits), len(stages))


def loop_of(problem, sets, folder, *, filtering=False, flags=("-O1",)):
    loop = Loop(problem, sets, {}, Plant(problem.system))
    loop.controller = StandIn(SafetyFilter(problem, sets) if filtering else loop.controller, folder, flags)
    return loop


def attacked(loop, runs, steps, seed=0):
    """Count what happens in the hostile runs of `stress`, of which half have bursts of failed solves.

    The `faults` are breaches, lost guarantees, false alarms and estimates that miss their bounds.
    """
    attacks, counts, stand_in = Attacks(loop, loop.sets, steps, 0.5), Counter(), loop.controller
    for number in range(runs):
        generator = np.random.default_rng([seed, number])
        script, loop.plant, _ = attacks.draw(generator, hostile=number % 3 > 0)
        shift, scale = (part[loop.plant.columns.chosen] for part in next(iter(loop.plant.units.values())))
        wishes = np.repeat(shift + scale * generator.uniform(-2, 2, (steps, len(scale))), 20, axis=0)
        stand_in.wanted = lambda wishes=wishes: wishes[len(stand_in.results)]
        run = loop.drive(script, keep_going=False)
        # A start on the edge of what doubles accept may be beyond floats.
        if not stand_in.results[0].guaranteed:
            counts["refused_starts"] += 1
            continue
        counts.update(result.status for result in stand_in.results)
        counts["steps"] += len(stand_in.results)
        counts["failed_solves"] += sum(
            result.solver != "solved"
            for k, result in enumerate(stand_in.results)
            if k not in script.solver_failures
        )
        faults = {
            "breaches": bool(run.failure and not run.failure.late),
            "lost": sum(not result.guaranteed for result in stand_in.results),
            "false_alarms": run.as_expected.count(False),
            "misestimates": run.misestimates,
        }
        counts.update(faults, faults=sum(faults.values()))
    return counts
