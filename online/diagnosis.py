"""Why a cost will not do what was meant: no input can change it in time, or a weight is missing."""

from collections.abc import Iterable, Mapping
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from ..model.system import signals_can_vary
from ..values import Array
from .design import Design

_REFERENCES = ("state_reference", "input_reference", "output_reference")
PRICE_BESIDE_DEFAULT_WEIGHTS = (
    "A reference has no weights of its own, so the states and inputs are weighed by 1 against the prices: "
    "set controller.cost.state_weight and input_weight."
)


def beyond_horizon(design: Design) -> str:
    """Word why no input, or a delayed one, can change the cost of the states and outputs. Else return ""."""
    system, horizon, needed = design.system, design.tables.sizes.horizon, _horizons_needed(design)
    if needed is None:
        return ""
    if np.isinf(needed).all():
        keys = "state_weight or output_weight" if system.outputs.names else "state_weight"
        return (
            f"No input moves anything that the cost weighs: weigh what they move, in controller.cost.{keys}."
        )
    late = np.isfinite(needed) & (needed > horizon)
    delays = np.pad(system.input_delay, (0, len(needed) - len(system.input_delay)))
    if needed.min() > horizon:
        subject, i = "No input can change", int(needed.argmin())
    elif (late := late & (delays >= horizon)).any():
        i = int(np.argmax(np.where(late, needed, 0)))
        subject = f"The input {system.inputs[i]} cannot change"
    else:
        return ""
    cause = f"system.input_delay is {delays[i]}" if delays[i] else "the plant passes it on too late"
    advice = f"set controller.horizon well above {needed[i] - 1:.0f}"
    if signals_can_vary(system) and design.preview_follows_horizon:
        advice += ", and controller.preview to the number of signals that are really known in advance"
    fault = f"{subject} the cost of the states and outputs within the horizon of {horizon}"
    return f"{fault}, since {cause}: {advice}."


def _horizons_needed(design: Design) -> Array | None:
    """For each input, the shortest horizon in which it reaches a weighted state or output; None if none is.

    This follows the entries that are not zero, in the dynamics of any transition.
    """
    tables, sizes, inputs = design.tables, design.tables.sizes, design.space.plant_inputs
    n, cost, terms = sizes.n, tables.cost, tables.cost.columns.T != 0
    # The terms on the inputs alone say nothing of where the plant goes.
    of_plant = np.arange(sizes.terms) < sizes.states + sizes.inputs + sizes.outputs
    of_plant[sizes.states : sizes.states + sizes.inputs] = False
    soft = [limit.name not in design.system.inputs for limit in design.cost.soft_limits]
    of_plant[sizes.terms - len(soft) :] = soft
    squared, linear = of_plant & (np.diag(cost.weights.weight) > 0), of_plant & (cost.weights.linear != 0)
    running = terms[squared | linear].any(axis=0)
    final = terms[squared & (cost.masks[-1] > 0) | linear, :n].any(axis=0) | cost.weights.terminal.any(
        axis=(0, 1)
    )
    if not (running.any() or final.any()):
        return None

    links = np.any([edge.dynamics.matrix != 0 for edge in tables.edges], axis=0)
    needed, reached = np.where(running[n : n + inputs], 1.0, np.inf), links[:, n : n + inputs]
    new, steps = reached, 1
    while new.any():
        needed = np.minimum(
            needed, np.where(final @ new, steps, np.where(running[:n] @ new, steps + 1, np.inf))
        )
        new = links[:, :n] @ new & ~reached
        reached, steps = reached | new, steps + 1
    return needed


class ReferenceWeights:
    """Which entries of the references have no weight in a design's present cost."""

    def __init__(self, design: Design) -> None:
        system, cost = design.system, design.cost
        self._design = design
        self._names = {"state": system.states, "input": system.inputs, "output": system.outputs.names}
        weights = {
            "state": cost.state_weight + cost.terminal_weight,
            "input": cost.input_weight,
            "output": cost.output_weight,
        }
        # The LQR's terminal weight couples all the states, and the inputs that are remembered among them.
        coupled = ("state", "input") if cost.lqr and cost.state_weight.any() else ()
        # By kind of reference, for the kinds that have such an entry.
        self.unweighted = {
            kind: np.diag(weight) == 0
            for kind, weight in weights.items()
            if kind not in coupled and not np.diag(weight).all()
        }

    def of_cost(self, keys: Iterable[str] = _REFERENCES) -> list[str]:
        """Word each of these references of the cost table that has no effect."""
        cost, kinds = self._design.cost, {key: key.removesuffix("_reference") for key in keys}
        return [
            self._cause(kind, getattr(cost, key), f"controller.cost.{key}") for key, kind in kinds.items()
        ]

    def of_scenario(self, states: Mapping[int, Array], outputs: Mapping[int, Array]) -> list[str]:
        """The same for a scenario's references, by step."""
        return [
            self._cause(kind, list(changes.values()), "scenario.references")
            for kind, changes in (("state", states), ("output", outputs))
        ]

    def of_step(self, reference: ArrayLike | Mapping[str, object], key: str = "step(reference=...)") -> str:
        """The same for a step's. Where no state has a weight, no later value could have an effect either."""
        if isinstance(reference, Mapping):
            asked_for = {kind: [name in reference for name in names] for kind, names in self._names.items()}
            return " ".join(filter(None, (self._cause(*own, key) for own in asked_for.items())))
        if (unweighted := self.unweighted.get("state")) is None:
            return ""
        asked = np.asarray(reference, float).reshape(-1, len(unweighted)).any(axis=0)
        return self._cause("state", asked | unweighted.all(), key)

    def _cause(self, kind: str, references: ArrayLike, key: str) -> str:
        """A reference (a row) has no effect if all that it asks for lacks a weight. Else return "".

        A zero asks for nothing, since that is the default. And a whole equilibrium is a fair reference where
        only some of its entries are weighted.
        """
        if (unweighted := self.unweighted.get(kind)) is None:
            return ""
        rows = (np.reshape(references, (-1, len(unweighted))) != 0).tolist()
        ignored = [asked for asked in rows if not any(compress(asked, ~unweighted))]
        if not any(map(any, ignored)):
            return ""
        names = ", ".join(compress(self._names[kind], np.any(ignored, axis=0)))
        return (
            f"The reference for {names} in {key} has no effect, since it has no weight: "
            f"give it one in controller.cost.{kind}_weight."
        )
