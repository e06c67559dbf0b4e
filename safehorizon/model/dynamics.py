"""One affine map as the user gives it, with its further models, and its sampling."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import limits, values
from ..errors import InputError, located
from ..geometry.polyhedra import split_bounds
from ..geometry.polytope import Polytope, stated_dimension, with_dimension
from ..immutable import Immutable
from ..rational import Rational, solve
from ..values import Array, Indices
from .linear_models.libraries import check_same_output_map, labels, output_map, state_space
from .uncertainty.enclosure import ROUNDING, entry_scale
from .uncertainty.parameters import Parameters
from .uncertainty.ranges import DeclaredPlants, enclose_function, enclose_held, held

MODEL_KEYS = ("A", "B", "c", "G")


class Dynamics(Immutable):
    """One step of the plant, with $w$ anywhere in a box.

    $$E x^+ = A x + B u + c + G w$$

    Parameters
    ----------
    A : (rows, n) array
        How the state acts.
    B : (rows, m) array, optional
        A flat list is one column.
    c : (rows,) array, optional
        A constant term; 0 by default.
    E : (rows, n_next) array, optional
        The identity by default. Coordinates of x+ that it leaves open are chosen by the controller.
    G : (rows, p) array, optional
        The identity by default, when there is a disturbance.
    disturbance : Polytope, optional
        The box of w, with finite bounds.
    measured : bool or list of bool
        The present value of w is known before each input is chosen; one flag, or one for each coordinate.
        Every step must then be given it, as the first row of its `forecast`.
    continuous : bool
        The left side is ``E dx/dt``. A System samples it by the exact zero-order hold at its `dt`.
    models : list, optional
        Further models, each a dict with some of A, B, c and G, a Dynamics or a state-space model. What one
        leaves out is the nominal model's. The plant may be any convex combination of all of them, anew at
        each step.

    Examples
    --------
    >>> import safehorizon as sh
    >>> wind = sh.Polytope(lower=-0.1, upper=0.1)
    >>> roll = sh.Dynamics([[0, 1], [0, 0]], [0, 1], G=[0, 1], disturbance=wind, continuous=True)
    >>> roll.B.shape
    (2, 1)
    """

    A: Array
    B: Array
    c: Array
    E: Array | None
    G: Array
    disturbance: Polytope | None
    measured: tuple[bool, ...]
    continuous: bool
    # The further models, each complete, with this E and this box.
    models: tuple["Dynamics", ...]
    # The period that a discrete state-space model came with; a System must agree with it.
    period: float | None
    # Its names for the states and the inputs, if it had any; a System takes them by default.
    state_labels: tuple[str, ...]
    input_labels: tuple[str, ...]
    # The real plants, where the models only enclose them.
    family: DeclaredPlants | None = None
    # The continuous ``[A B c G] dt`` that the nominal model was sampled from.
    rates: Array | None = None
    # For messages: what the user wrote that gave the nominal model, and the further ones, if not these keys.
    given_by: tuple[str, str] = ("", "")
    # Continuous dynamics from parameters wait for the period: their model at scaled parameters, and how many.
    _function: Callable[[Array], "Dynamics"] | None = None
    _parameters: int = 0
    # The C and D of the transfer function that it came from, which other models of the plant must share.
    _output_map: Array | None = None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        c: ArrayLike | None = None,
        *,
        E: ArrayLike | None = None,
        G: ArrayLike | None = None,
        disturbance: Polytope | None = None,
        measured: bool | Sequence[bool] = False,
        continuous: bool = False,
        models: Iterable[Any] = (),
    ) -> None:
        state_matrix = values.matrix(A, "A")
        if not state_matrix.size:
            raise InputError("A", "is empty")
        values.at_most(max(state_matrix.shape), limits.STATES, "A", "states")
        rows, because = len(state_matrix), f"A is {values.shape_text(state_matrix)}"
        offset = np.zeros(rows) if c is None else values.vector(c, "c")
        if len(offset) != rows:
            raise InputError("c", f"has {len(offset)} entries, but {because}")
        gains = (
            np.eye(rows, rows if disturbance else 0) if G is None else values.matrix(G, "G", rows, because)
        )
        self._set(
            A=state_matrix,
            B=np.zeros((rows, 0)) if B is None else values.matrix(B, "B", rows, because),
            c=offset,
            E=None if E is None else values.matrix(E, "E", rows, because),
            G=gains,
            disturbance=_checked_box(disturbance, gains, G is None),
            measured=_checked_flags(measured, gains.shape[1]),
            continuous=values.flag(continuous, "continuous"),
            models=(),
            period=None,
            state_labels=(),
            input_labels=(),
        )
        values.at_most(self.B.shape[1], limits.INPUTS, "B", "inputs")
        values.at_most(next_dimension(self), limits.STATES, "E", "states")
        if self.continuous and not (rows == state_matrix.shape[1] == next_dimension(self)):
            raise InputError("continuous", f"needs square A and E, but {because}")
        self._add_models(models)

    def _add_models(self, models: Iterable[Any]) -> None:
        listed = values.sequence(models, "models")
        values.at_most(len(listed), limits.MODELS, "models", "models")
        for number, model in enumerate(listed, 1):
            with located(f"models[{number}]"):
                self._set(models=(*self.models, self._completed(self._model_table(model))))

    def _model_table(self, model: Any) -> dict[str, Any]:
        if isinstance(model, Mapping):
            return values.table(model, "", MODEL_KEYS)
        own = model if isinstance(model, Dynamics) else Dynamics.from_state_space(model)
        if own.continuous != self.continuous:
            kinds = ("continuous", "discrete") if own.continuous else ("discrete", "continuous")
            raise InputError("", f"is {kinds[0]}, but the nominal model is {kinds[1]}")
        if own.period and self.period and not np.isclose(own.period, self.period, 1e-9, 0):
            raise InputError("", f"has a period of {own.period:g} s, but another model has {self.period:g} s")
        check_same_output_map(self._output_map, own._output_map)
        self._set(period=self.period or own.period)
        if self._output_map is None:
            self._set(_output_map=own._output_map)
        if own.models or own._function:
            raise InputError("models", "cannot be nested; list them all beside the nominal model")
        if own.E is not None and (self.E is None or not np.array_equal(own.E, self.E)):
            raise InputError("E", "differs from the nominal model's; all models share one E")
        if own.disturbance and not np.array_equal(disturbance_box(own), disturbance_box(self)):
            raise InputError("disturbance", "differs from the nominal model's; all models share one box")
        keys = MODEL_KEYS if own is model else ("A", "B")
        return {key: getattr(own, key) for key in keys if getattr(own, key).size}

    def _completed(self, table: Mapping[str, Any]) -> "Dynamics":
        parts = {key: getattr(self, key) for key in MODEL_KEYS}
        for key, value in table.items():
            given, nominal = values.array(value, key), parts[key]
            # A flat list will do for one row or one column, and c may be either.
            flat = min(given.ndim, nominal.ndim) < 2 and given.squeeze().shape == nominal.squeeze().shape
            if given.shape != nominal.shape and not flat:
                other = f"is {values.shape_text(nominal)}" if nominal.size else "is not given"
                raise InputError(key, f"is {values.shape_text(given)}, but the nominal {key} {other}")
            parts[key] = given.reshape(nominal.shape)
        return Dynamics(**parts, E=self.E, disturbance=self.disturbance, continuous=self.continuous)

    @classmethod
    def from_state_space(
        cls,
        model: Any,
        c: ArrayLike | None = None,
        *,
        G: ArrayLike | None = None,
        disturbance: Polytope | None = None,
        measured: bool | Sequence[bool] = False,
        models: Iterable[Any] = (),
    ) -> Self:
        """Take A, B, the time base and any labels from a python-control or scipy model.

        For its C and D, give the model to System as `outputs`.
        A transfer function has the states of ``control.ss(model)`` or of scipy's ``model.to_ss()``.
        """
        model, outputs = state_space(model), output_map(model)
        # scipy marks continuous time with None; python-control uses 0, and None for "either".
        if model.dt is None and not type(model).__module__.startswith("scipy"):
            raise InputError("", "the model's time base is open (dt=None); set dt to 0 or to the period")
        dynamics = cls(
            model.A, model.B, c, G=G, disturbance=disturbance, measured=measured, continuous=not model.dt
        )
        if model.dt and model.dt is not True:
            dynamics._set(period=float(model.dt))
        dynamics._set(
            state_labels=labels(model, "state_labels", "x"), input_labels=labels(model, "input_labels", "u")
        )
        dynamics._set(_output_map=outputs)
        dynamics._add_models(models)
        return dynamics

    @classmethod
    def from_parameters(
        cls,
        function: Callable[..., Any],
        ranges: Mapping[str, ArrayLike],
        nominal: Mapping[str, float] | None = None,
    ) -> "Dynamics":
        """Enclose the models that a function gives while each of its parameters stays within a range.

        The function is only sampled, so it should be smooth. See docs/theory/model-ranges.md.

        Parameters
        ----------
        function : callable
            Takes the parameters as keywords, and returns a Dynamics or a state-space model.
        ranges : dict
            (least, greatest) of each parameter.
        nominal : dict, optional
            The values that plans are made for; by default the middle of each range.

        Examples
        --------
        >>> from safehorizon import Dynamics
        >>> def cart(mass):
        ...     return Dynamics([[0, 1], [0, 0]], [0, 1 / mass], continuous=True)
        >>> dynamics = Dynamics.from_parameters(cart, {"mass": (1.0, 2.0)})
        """
        parameters = Parameters(function, ranges, nominal)
        form = parameters.call(parameters.nominal, _lone_model)

        def model_at(point: Array) -> Dynamics:
            return parameters.call(parameters.at(point), lambda model: _alike(_lone_model(model), form))

        if not parameters.count:
            return form
        form = with_given_by(form, "function, ranges and nominal", "function and ranges")
        if form.continuous:
            waiting = copy.copy(form)
            waiting._set(_function=model_at, _parameters=parameters.count)
            return waiting
        models, family = enclose_function(lambda point: matrix_of(model_at(point)), parameters.count)
        return _enclosing(form, matrix_of(form), models, family)


def _lone_model(model: Any) -> Dynamics:
    dynamics = model if isinstance(model, Dynamics) else Dynamics.from_state_space(model)
    if dynamics.models or dynamics._function:
        raise InputError("", "returns several models; return one, and make the difference a parameter")
    return dynamics


def _alike(model: Dynamics, nominal: Dynamics) -> Dynamics:
    """Refuse a model that differs from the nominal one in more than the entries of its matrices."""

    def form(own: Dynamics) -> dict[str, Any]:
        return {f"the shape of {key}": getattr(own, key).shape for key in MODEL_KEYS} | {
            "the time base": (own.continuous, own.period),
            "the box of w (scale G instead)": np.array(disturbance_box(own)).tolist(),
            "which disturbances are measured": own.measured,
            "E": None if own.E is None or own.continuous else own.E.tolist(),
        }

    for what, value in form(nominal).items():
        if form(model)[what] != value:
            raise InputError("", f"changes {what}, which all models must share")
    check_same_output_map(nominal._output_map, model._output_map)
    return model


def _checked_box(disturbance: Polytope | None, G: Array, defaulted: bool) -> Polytope | None:
    count = G.shape[1]
    values.at_most(count, limits.DISTURBANCES, "G", "columns")
    if disturbance is None:
        if count:
            raise InputError("disturbance", "is missing: G needs the box of w")
        return None
    if not isinstance(disturbance, Polytope):
        raise InputError("disturbance", f"expected a Polytope, got {values.brief(disturbance)}")
    if stated_dimension(disturbance) not in (None, count):
        shape = values.shape_text(G) + (" (the identity, by default)" if defaulted else "")
        raise InputError("disturbance", f"has {disturbance.dimension} entries, but G is {shape}")
    with located("disturbance"):
        lower, upper, rows, _ = split_bounds(with_dimension(disturbance, count))
        if len(rows) or not np.isfinite([lower, upper]).all():
            raise InputError("", "must be a box, with finite lower and upper")
        return Polytope(lower=lower, upper=upper)


def _checked_flags(measured: Any, count: int) -> tuple[bool, ...]:
    key = "disturbance.measured"
    if isinstance(measured, list | tuple | np.ndarray):
        if len(measured) != count:
            raise InputError(key, f"has {len(measured)} entries, but the disturbance has {count}")
        return tuple(values.flag(flag, key) for flag in measured)
    if values.flag(measured, key) and not count:
        raise InputError(key, "is true, but there is no disturbance; give its box")
    return (bool(measured),) * count


def with_measured(dynamics: Dynamics, measured: Any) -> Dynamics:
    """Return the dynamics with other flags for which disturbances are measured."""
    changed = copy.copy(dynamics)
    changed._set(measured=_checked_flags(measured, dynamics.G.shape[1]))
    return changed


def with_given_by(dynamics: Dynamics, nominal: str, models: str) -> Dynamics:
    """Return the dynamics with the user's own keys for its nominal and its further models."""
    changed = copy.copy(dynamics)
    changed._set(given_by=(nominal, models))
    return changed


def derived_alike(ours: Dynamics, theirs: Dynamics) -> tuple[str, ...]:
    """Return the keys that both derived from the same declaration, whatever rounding made of it."""

    def same(a: Array | None, b: Array | None) -> bool:
        return a is b if a is None or b is None else np.array_equal(a, b)

    nominal = ours.rates is not None and same(ours.rates, theirs.rates) and ours.B.shape == theirs.B.shape
    models = ours.family and theirs.family and all(map(same, ours.family, theirs.family))
    return (*(MODEL_KEYS if nominal else ()), *(("models",) if models else ()))


def next_dimension(dynamics: Dynamics) -> int:
    return len(dynamics.A) if dynamics.E is None else int(dynamics.E.shape[1])


def disturbance_box(dynamics: Dynamics) -> tuple[Array, Array]:
    """Return (lower, upper) of w; both empty without a disturbance."""
    if dynamics.disturbance is None:
        return np.zeros(0), np.zeros(0)
    return split_bounds(dynamics.disturbance)[:2]


def active_disturbances(dynamics: Dynamics) -> Indices:
    """Return the coordinates of w that can vary and that act on the state in some model."""
    lower, upper = disturbance_box(dynamics)
    acting = np.any([model.G.any(axis=0) for model in (dynamics, *dynamics.models)], axis=0)
    return np.flatnonzero((lower < upper) & acting)


def sampled(dynamics: Dynamics, dt: float | None) -> Dynamics:
    """Return discrete dynamics. The hold is exact: forward Euler makes even the truck unstable."""
    if dynamics.period is not None and dt is not None and not np.isclose(dynamics.period, dt, 1e-9, 0):
        raise InputError("", f"the model's period is {dynamics.period:g} s, but system.dt is {dt:g} s")
    if not dynamics.continuous:
        return dynamics
    if dt is None:
        raise InputError("continuous", "needs the sampling period, system.dt")
    discrete = _all_held(dynamics, dt)
    discrete._set(rates=_rates(dynamics) * dt, given_by=dynamics.given_by)
    return discrete


def _all_held(dynamics: Dynamics, dt: float) -> Dynamics:
    nominal = _held(dynamics, dt)
    if (function := dynamics._function) is not None:
        models, family = enclose_function(lambda point: _held(function(point), dt), dynamics._parameters)
        return _enclosing(dynamics, nominal, models, family)
    if not dynamics.models:
        return from_matrix(dynamics, nominal)
    for number, model in enumerate(dynamics.models, 1):
        with located(f"models[{number}]"):
            _held(model, dt)
    # The hold bends the line between two models, so the sampled models alone would miss those in between.
    rates = np.array([_rates(model) * dt for model in (dynamics, *dynamics.models)])
    return _enclosing(dynamics, nominal, enclose_held(rates), DeclaredPlants(rates=rates))


def matrix_of(dynamics: Dynamics) -> Array:
    """Return the nominal model as ``[A B c G]``."""
    return np.column_stack([dynamics.A, dynamics.B, dynamics.c, dynamics.G])


def from_matrix(form: Dynamics, matrix: Array, models: Iterable[Array] = ()) -> Dynamics:
    """Return discrete dynamics, with the shapes and the box of `form`, from matrices ``[A B c G]``."""
    ends = np.cumsum([form.A.shape[1], form.B.shape[1], 1])
    nominal, *others = (
        dict(zip(MODEL_KEYS, np.split(M, ends, axis=1), strict=True)) for M in (matrix, *models)
    )
    E = None if form.continuous else form.E
    return Dynamics(
        **nominal, E=E, disturbance=form.disturbance, measured=form.measured, continuous=False, models=others
    )


def with_matrices(dynamics: Dynamics, nominal: Array, models: Iterable[Array]) -> Dynamics:
    """Return discrete dynamics with other matrices ``[A B c G]`` for the same declaration."""
    changed, built = copy.copy(dynamics), from_matrix(dynamics, nominal, models)
    changed._set(**{key: getattr(built, key) for key in (*MODEL_KEYS, "models")})
    return changed


def _rates(dynamics: Dynamics) -> Array:
    if dynamics.E is None:
        return matrix_of(dynamics)
    if np.linalg.matrix_rank(dynamics.E) < len(dynamics.A):
        raise InputError("E", "must be invertible when continuous is true")
    return solved_exactly(dynamics.E, matrix_of(dynamics))


def solved_exactly(E: Array, right: Array) -> Array:
    """Round the exact solution. Solving in floats would lose as many digits as E is ill-conditioned."""
    try:
        if np.count_nonzero(E) == np.count_nonzero(diagonal := np.diag(E)):
            with np.errstate(over="raise"):
                return right / diagonal[:, None]
        return solve(Rational.of(E), Rational.of(right)).rounded()
    except (OverflowError, FloatingPointError):
        raise InputError("E", "is so small that the solved dynamics overflow") from None


def _held(dynamics: Dynamics, dt: float) -> Array:
    with np.errstate(all="ignore"):
        matrix = held(_rates(dynamics) * dt)
    if not (np.abs(matrix) < limits.NO_BOUND).all():
        raise InputError("A", f"grows past 1e20 within one period of {dt:g} s")
    return matrix


def _enclosing(form: Dynamics, nominal: Array, models: Array, family: DeclaredPlants) -> Dynamics:
    if len(models) > limits.MODELS or not (np.abs(models) < limits.NO_BOUND).all():
        raise InputError(
            "models",
            f"vary too much, or in too many ways, to be enclosed by {limits.MODELS} discrete ones; "
            "list discrete models instead",
        )
    distinct = (np.abs(models - nominal) > ROUNDING * entry_scale(models)).any(axis=(1, 2))
    dynamics = from_matrix(form, nominal, models[distinct])
    dynamics._set(family=family, period=form.period, given_by=form.given_by)
    dynamics._set(state_labels=form.state_labels, input_labels=form.input_labels)
    return dynamics
