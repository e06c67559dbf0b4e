"""Through scripts of faults, each step has the status that fault_record.txt lists.

The record was taken from a second implementation of the step, in Python on Clarabel. So do not write it again
from the step under test: change a cell only where docs/guarantee.md now calls for another status.
"""

from pathlib import Path

import numpy as np
import pytest

from online.stored_sets import stored_sets
from online.true_plant import TruePlant, box_of, random_corners, random_path
from safehorizon.online import Controller, SafetyFilter

HORIZON = 5
OPTIONS = {
    "sliding": {},
    "short-preview": {"preview": 2, "sliding": False},
    "every": {"preview": 3, "membership": "every"},
    "backup": {"preview": 2, "backup": 4},
    "moving-limits": {"backup": 0},
    "filter": {"preview": 3},
    "no-solver": {},
}
STATUSES = {"solved": "S", "previous_plan": "P", "law": "L", "best_effort": "B", "rejected": "R"}
SOLVERS = {"solved": "s", "infeasible": "i", "deadline": "d", "skipped": "k"}


def read_record():
    """Map the options and the plant to the faults and the cell of each step."""
    record = {}
    for table in Path(__file__).with_name("fault_record.txt").read_text().strip().split("\n\n")[1:]:
        (options, *plants), *rows = (line.split() for line in table.splitlines())
        for column, plant in enumerate(plants, start=1):
            record[options, plant] = [(row[0], row[column]) for row in rows]
    return record


RECORD = read_record()


def cell_of(result):
    marks = "!" * (not result.guaranteed) + "?" * (not result.as_expected) + "<" * (not result.limits_kept)
    return STATUSES[result.status] + SOLVERS.get(result.solver, f"({result.solver})") + marks


def wrong_signals(system, path):
    """A preview that is right for one step, and then takes another way wherever there is one."""
    wrong = path[:1]
    for true in path[1:]:
        ways = [way for way in system.transitions if way.source == wrong[-1].target]
        wrong.append(next((way for way in ways if way != true), ways[0]))
    return [way.signal for way in wrong]


def run(options, name, script, backend):
    """Yield the transition and the result of each step."""
    sets, rng = stored_sets(name), np.random.default_rng(0)
    system, filters = sets.system, options == "filter"
    path = random_path(system, rng, len(script) + HORIZON)
    disturbances, n = random_corners(system, path, rng), len(system.states)
    measured = np.array(system.dynamics[path[0].dynamics].measured)
    lower, upper = box_of(system.modes[path[0].source].state, n)
    # A point in the sets, a third of the way up the truck's range of speeds.
    start = [0.0, 12.0, 12.0] if name == "truck" else np.zeros(system.modes[path[0].source].state.dimension)
    middle, reach, limited = np.resize(start, n), (upper - lower)[-1] / 2, system.states[-1]
    declared = {"moving_limits": [limited]} if options == "moving-limits" else {}
    controller = (SafetyFilter if filters else Controller)(
        system, sets, horizon=HORIZON, backend=backend, **OPTIONS[options], **declared
    )
    plant, applied = TruePlant(system, start), None
    controller.reset(state=middle)

    for k, (faults, way) in enumerate(zip(script, path, strict=False)):
        ahead, mode = path[k : k + HORIZON], system.modes[way.source]
        if "restart" in faults:
            share = rng.uniform(-0.05, 1.05, mode.state.dimension)
            low, high = np.clip(box_of(mode.state, mode.state.dimension), -40, 40)
            plant = TruePlant(system, low + share * (high - low))
            controller.reset(state=np.resize(plant.state, n))
        controller.deadline = 1e-9 if "late" in faults else None
        signals = wrong_signals(system, ahead) if "preview" in faults else [own.signal for own in ahead]
        error = np.nan if "missing" in faults else 40.0 * ("jump" in faults)
        given = {"applied": applied}

        forecast = disturbances[k : k + 3].copy()
        forecast[1, 1:] = np.nan
        if "revised" in faults:
            forecast[1:] *= 0.5
        if forecast.size and ("forecast" in faults or "revised" in faults):
            given["forecast"] = forecast
        elif measured.any() and "unmetered" not in faults:
            given["forecast"] = np.where(measured, forecast[:1], np.nan)

        # Targets outside the safe set make the constraints bind.
        nan = np.nan if "nan" in faults else 1.0
        if filters:
            given["wanted"] = nan * 2 * rng.normal(size=mode.input.dimension)
        else:
            given["reference"] = nan * (middle + 6 * rng.normal(size=(HORIZON, n) if k % 2 else n))
        if "bound" in faults:
            given["upper"] = {limited: middle[-1] + reach * (0.6 if "eased" in faults else 0.4)}
        if "abrupt" in faults:
            given["upper"] = {limited: [middle[-1] - 3 * reach, middle[-1] + 0.4 * reach]}

        result = controller.step(plant.reading() + error, way.source, signals, **given)
        yield way, result
        own = len(system.inputs) and mode.input.dimension
        applied = 0.9 * result.input[:own] if "override" in faults and own else None
        plant.advance(way, result.input if applied is None else applied, disturbances[k])
        plant.state *= 1 - 1e-3 * ("nudge" in faults)


@pytest.mark.parametrize("backend", ["native", "clarabel"])
@pytest.mark.parametrize(("options", "name"), RECORD)
def test_each_step_has_the_recorded_status(options, name, backend):
    script, cells = zip(*RECORD[options, name], strict=True)
    for k, (way, result) in enumerate(run(options, name, script, backend)):
        assert cell_of(result) in (cells[k].replace("F", "P"), cells[k].replace("F", "L")), (
            f"step {k}: {script[k]}"
        )
        limits = stored_sets(name).system.modes[way.source].input
        assert (limits.H @ result.input[: limits.H.shape[1]] <= limits.h + 1e-12).all()
