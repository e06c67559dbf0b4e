"""The controller and the safety filter."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, located
from ..model.names import by_name
from ..model.options import checked_deadline
from ..model.problem import Problem, as_problem, controller_options
from ..model.scenario import checked_previous_input
from ..model.system import System
from ..sets.invariant import InvariantSets, sets_for
from .design import design_for
from .diagnosis import PRICE_BESIDE_DEFAULT_WEIGHTS, ReferenceWeights, beyond_horizon
from .native import Engine
from .result import StepResult

# For each state, input or output that is named, one number or a sequence.
ByName = Mapping[str, ArrayLike]


class _Stepper:
    """What the controller and the filter share."""

    def __init__(
        self,
        source: Problem | System,
        sets: InvariantSets | None,
        changes: Mapping[str, Any],
        filtering: bool,
    ) -> None:
        problem = as_problem(source)
        options = controller_options(problem, changes)
        proved = None if sets is None else sets_for(sets, problem.system)
        with located(file="" if "cost" in changes else problem.file):
            # For the package's own stages.
            self.design = design_for(problem, proved, options, filtering=filtering)
        backend = "native" if options.backend == "auto" else options.backend
        self._backend = "custom" if callable(backend) else backend
        with located(file="" if "backend" in changes else problem.file):
            self._engine = Engine(self.design, backend)

    @property
    def horizon(self) -> int:
        """The number of steps in a plan."""
        return self.design.tables.sizes.horizon

    @property
    def preview(self) -> int:
        """The most signals that `step` uses."""
        return self.design.tables.sizes.preview

    @property
    def backup(self) -> int:
        """The number of steps in the backup trajectory, or 0 if there is none."""
        sizes = self.design.tables.sizes
        return sizes.side and sizes.side - sizes.preview - 1

    @property
    def backend(self) -> str:
        """The solver in use."""
        return self._backend

    @property
    def deadline(self) -> float | None:
        """The seconds after which a step gives up its solve, or None. It may be set between steps."""
        return self.design.deadline if self.design.deadline < np.inf else None

    @deadline.setter
    def deadline(self, seconds: float | None) -> None:
        self.design.deadline = checked_deadline(seconds) or np.inf

    def reset(self, *, state: ArrayLike | None = None, previous_input: ArrayLike | None = None) -> None:
        """Forget the last plan and start again. Call it when the plant jumps, as between two runs.

        Parameters
        ----------
        state : (n,) array, optional
            With sensors, the first estimate. It must be within `start_error` of the true state.
        previous_input : (m,) array, optional
            The input before the first step, and all that are still under way.

        Notes
        -----
        What is left out stays as it was last given, here or in the problem's scenario.
        """
        system = self.design.system
        start = None if state is None else by_name(state, "state", system.states)
        before = None if previous_input is None else checked_previous_input(system, previous_input)
        self._engine.reset(start, before)
        self.design.start_from(start, before)

    def _no_start(self) -> InputError:
        return InputError(*next(iter(self.design.missing.items())))

    def __copy__(self) -> Self:
        """A copy serves another loop, so it shares nothing that a step changes."""
        return copy.deepcopy(self)


class Controller(_Stepper):
    r"""Model-predictive control: safe with `sets`, classical without.

    Each step minimises, over a plan of $N$ steps that keeps the limits and reaches the sets,

    $$\sum_{k=0}^{N-1} \|x_{k+1} - r\|_Q^2 + \|u_k - s\|_R^2$$

    plus any further terms of the cost, and returns $u_0$. docs/theory/step.md has the whole problem.

    One controller serves one loop. Several may run side by side, also in threads, and they pickle.
    It warns if no input can change the cost within the horizon, or if a reference has no weight.

    Parameters
    ----------
    problem : Problem or System
        The system, with any ``[controller]`` table.
    sets : InvariantSets, optional
        Sets for that system. Without them nothing is guaranteed.
    **options
        Keys of the ``[controller]`` table, which override the problem's: `horizon`, `preview`, `membership`,
        `sliding`, `offset_free`, `moving_limits`, `half_spaces`, `backup`, `backend`,
        `deadline` (seconds) and `cost`.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.offline import compute_sets
    >>> from safehorizon.online import Controller
    >>> problem = sh.example_problem("starter")
    >>> controller = Controller(problem, compute_sets(problem), horizon=5)
    >>> result = controller.step([-4, 0])
    >>> result.input.round(3), result.status, result.guaranteed
    (array([1.]), 'solved', True)
    """

    def __init__(self, problem: Problem | System, sets: InvariantSets | None = None, **options: Any) -> None:
        super().__init__(problem, sets, options, filtering=False)
        self._warned: set[str] = set()
        self._warn(self._review_cost())

    def _review_cost(self) -> list[str]:
        self._weights = ReferenceWeights(self.design)
        # Only the first reference that a step gets is looked at, so that the others take no longer.
        self._reviews_reference = bool(self._weights.unweighted)
        return [beyond_horizon(self.design), *self._weights.of_cost()]

    def _warn(self, causes: list[str]) -> None:
        """Give each warning once, since a loop may change the cost at every step."""
        for cause in causes:
            if cause and cause not in self._warned:
                self._warned.add(cause)
                warnings.warn(cause, stacklevel=3)

    def step(
        self,
        state: ArrayLike,
        mode: str | None = None,
        signals: Sequence[str] | None = None,
        *,
        reference: ArrayLike | ByName | None = None,
        forecast: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        lower: ByName | None = None,
        upper: ByName | None = None,
        price: ByName | None = None,
        half_spaces: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> StepResult:
        """Return the input for now. Numerical trouble is a status; a wrong call raises and changes nothing.

        Parameters
        ----------
        state : (n,) array
            The state, or with sensors their measurements.
        mode : str, optional
            The present mode. It is needed only if the system has several.
        signals : list of str, optional
            The coming signals, from the one that ends this step on. Give only those that are sure to come;
            the first `preview` are used. The first is needed if the mode has several transitions.
        reference : (n,) or (horizon, n) array, or dict, optional
            Replaces the cost's references for this step: those of all states, or those that it names.
        forecast : (steps, p) array, optional
            The coming disturbances, from this step's on, with NaN for what is unknown. It must come true:
            where no plan is found without it, a later step still relies on it.
        applied : (m,) array, optional
            The input that was really chosen at the last step, if not the one returned.
        lower, upper : dict, optional
            Bounds on the quantities in `moving_limits`. If a checked plan keeps them, they replace those of
            the last step, and `limits_kept` is true. A call without bounds lifts them.
        price : dict, optional
            Replaces the linear cost of the quantities that it names, for this step. If the controller has no
            cost and the step no reference, the prices are the whole cost.
        half_spaces : (H, h), optional
            Further limits ``H x <= h`` from the next instant on, accepted like the bounds. H is (rows, n) and
            h is (rows,), and either may have a leading axis for the stages. An h of inf switches a row off.

        Returns
        -------
        StepResult
            The input, where it came from, and whether it is guaranteed.

        Notes
        -----
        A dict maps the name of a state, input or output to one number or a sequence. A state's sequence
        starts at the next instant, and an input's at this one, as does that of an output which the input
        moves at once. The last entry holds for ever, and may lie past the horizon.
        """
        if self.design.missing:
            raise self._no_start()
        fixed = lower is None and upper is None and price is None and half_spaces is None
        moving = None if fixed else (lower, upper, price, half_spaces)
        result = self._engine.step(state, mode, signals, reference, None, forecast, applied, moving)
        if self._reviews_reference and reference is not None and result.solver != "skipped":
            self._reviews_reference = False
            self._warn([self._weights.of_step(reference)])
        if price is not None and self.design.weighs_against_prices(reference) and len(price):
            self._warn([PRICE_BESIDE_DEFAULT_WEIGHTS])
        return result

    def set_cost(self, **keys: Any) -> None:
        """Change weights and references from the next step on. The plan and the guarantee are kept.

        Parameters
        ----------
        **keys
            Keys of the ``[controller.cost]`` table. The others keep their values. Of `soft_limits`, only the
            weights may change, as in ``soft_limits={"speed": {"weight": 5}}``. If the controller has no
            cost yet, linear terms alone take the place of the default weights.
        """
        if not (references_only := self.design.change_references(keys)):
            self.design.change_cost(keys)
        self._engine.reload(references_only=references_only)
        self._warn(self._weights.of_cost(keys) if references_only else self._review_cost())


class SafetyFilter(_Stepper):
    r"""Passes on the input that a driver or a policy wants if it is safe, and the nearest safe one if not.

    It minimises $\|u_0 - u_\text{wanted}\|$ over the plans that keep the limits and reach the sets.

    Parameters
    ----------
    problem : Problem or System
        The system, with any ``[controller]`` table.
    sets : InvariantSets
        Sets for that system.
    **options
        As for `Controller`, but for `cost`: nearest is in Euclidean distance, in the inputs' own units.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.offline import compute_sets
    >>> from safehorizon.online import SafetyFilter
    >>> problem = sh.example_problem("starter")
    >>> guard = SafetyFilter(problem, compute_sets(problem))
    >>> guard.step([0, 0], wanted=[0.3]).input
    array([0.3])
    >>> guard.step([0, 0], wanted=[7.0]).input.round(3)
    array([1.])
    """

    def __init__(self, problem: Problem | System, sets: InvariantSets, **options: Any) -> None:
        if sets is None:
            raise InputError("sets", "is missing; without sets nothing can be called safe")
        for key in ("cost", "offset_free"):
            if key in options:
                raise InputError(f"controller.{key}", "does not apply to a safety filter")
        super().__init__(problem, sets, options, filtering=True)

    def step(
        self,
        state: ArrayLike,
        mode: str | None = None,
        signals: Sequence[str] | None = None,
        wanted: ArrayLike | None = None,
        *,
        forecast: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        lower: ByName | None = None,
        upper: ByName | None = None,
        half_spaces: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> StepResult:
        """Return the safe input nearest to `wanted`, an (m,) array. See `Controller.step`."""
        if wanted is None:
            raise InputError("wanted", "is missing; give it by name, as in step(state, wanted=u)")
        if self.design.missing:
            raise self._no_start()
        fixed = lower is None and upper is None and half_spaces is None
        moving = None if fixed else (lower, upper, None, half_spaces)
        return self._engine.step(state, mode, signals, None, wanted, forecast, applied, moving)
