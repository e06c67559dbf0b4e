"""The truck with trailers of Legat, Tabuada and Jungers (ADHS 2018), Example 1."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import limits, values
from ..errors import InputError, located
from ..geometry.polytope import Polytope
from ..model.dynamics import Dynamics, with_given_by
from ..model.system import Mode, System, Transition
from ..model.uncertainty.parameters import checked_range
from ..values import Array

_GRAVITY = 9.81
_TRAILER_MASS = 1000.0
_SPEED_LIMITS = {"a": 15.6, "b": 24.5, "c": 29.5}
_MOTION_KEYS = "truck.trailer_mass, trailer_mass_range, truck_mass, stiffness, damping, max_grade and dt"


def truck(
    trailers: int = 1,
    notice_steps: int = 2,
    *,
    dt: float = 0.4,
    truck_mass: float = 500.0,
    trailer_mass: float | None = None,
    stiffness: float = 4500.0,
    damping: float = 4600.0,
    max_elongation: float = 0.5,
    min_speed: float = 5.0,
    max_speed: float = 35.0,
    max_acceleration: float = 4.0,
    speed_limits: Mapping[str, float] | None = None,
    max_grade: float = 0.0,
    trailer_mass_range: Sequence[float] | None = None,
    max_jerk: float | None = None,
    input_delay: int = 0,
    sensors: Mapping[str, Any] | None = None,
) -> System:
    """Build a truck that must obey speed limits announced `notice_steps` steps ahead.

    The states are the elongations ``d1..dM`` (m) and the speeds ``v0..vM`` (m/s); the input ``u`` is
    the engine force over the truck's mass (m/s²). Signal "a" announces limit a and leads to mode
    ``a{notice_steps - 1}``; signal "d" counts down to ``a0``, where the limit binds. Mode ``d0`` has none.

    Parameters
    ----------
    trailers, notice_steps : int
        The number of trailers, and of steps from a sign to its limit.
    dt : float
        Seconds.
    truck_mass, trailer_mass : float
        kg. A trailer has 1000 by default, or with a range the harmonic mean of its ends.
    stiffness, damping : float
        Of each coupling, in N/m and N s/m.
    max_elongation : float
        Of each coupling, in m.
    min_speed, max_speed : float
        In m/s.
    max_acceleration : float
        The bound on the input, in m/s².
    speed_limits : dict, optional
        New values, in m/s, for any of the limits "a" (15.6), "b" (24.5) and "c" (29.5).
    max_grade : float
        The road's greatest slope (0.02 is 2%), a disturbance on every vehicle.
    trailer_mass_range : (float, float), optional
        The least and the greatest mass of a trailer, the same for all. Plans are made for `trailer_mass`.
    max_jerk : float, optional
        How fast u may change, in m/s³.
    input_delay, sensors : optional
        As for `System`.

    Returns
    -------
    System
        With one dynamics, named "drive".

    Examples
    --------
    >>> import safehorizon as sh
    >>> sh.truck(notice_steps=2).next_mode("d0", "a")
    'a1'
    """
    with located("truck"):
        count = values.integer(trailers, "trailers", 0, (limits.STATES - 1) // 2)
        notice = values.integer(notice_steps, "notice_steps", 1, (limits.MODES - 1) // len(_SPEED_LIMITS))
        period = values.number(dt, "dt", positive=True)
        tractor = values.number(truck_mass, "truck_mass", positive=True)
        loads = _loads(trailer_mass, trailer_mass_range)
        change = np.inf if max_jerk is None else values.number(max_jerk, "max_jerk", positive=True) * period
        spring, damper = values.number(stiffness, "stiffness"), values.number(damping, "damping")
        stretch = values.number(max_elongation, "max_elongation", positive=True)
        slowest, fastest = values.number(min_speed, "min_speed"), values.number(max_speed, "max_speed")
        push = values.number(max_acceleration, "max_acceleration", positive=True)
        grade = values.number(max_grade, "max_grade")
        posted = _SPEED_LIMITS | values.table(speed_limits or {}, "speed_limits", _SPEED_LIMITS)
        posted = {key: values.number(speed, f"speed_limits.{key}") for key, speed in posted.items()}
        if slowest >= min(fastest, *posted.values()):
            raise InputError(
                "min_speed", f"is {slowest:g}, which is not below max_speed and every speed limit"
            )

    allowed, smooth = Polytope(lower=[-push], upper=[push]), Polytope(lower=[-change], upper=[change])

    def mode_below(speed: float) -> Mode:
        lower = [-stretch] * count + [slowest] * (count + 1)
        upper = [stretch] * count + [min(speed, fastest)] * (count + 1)
        return Mode(Polytope(lower=lower, upper=upper), allowed, nominal="d", input_change=smooth)

    modes = {"d0": mode_below(fastest)}
    for limit, speed in posted.items():
        modes |= {f"{limit}{left}": modes["d0"] if left else mode_below(speed) for left in range(notice)}
    transitions = []
    for name in modes:
        transitions.append(Transition(name, f"{name[0]}{max(int(name[1:]) - 1, 0)}", "d"))
        transitions += [
            Transition(name, f"{other}{notice - 1}", other) for other in posted if other != name[0]
        ]

    gaps, speeds = [f"d{i + 1}" for i in range(count)], [f"v{i}" for i in range(count + 1)]
    motion = _motion(np.array([[tractor] + count * [load] for load in loads]), spring, damper, grade)
    return System(
        {"drive": with_given_by(motion, _MOTION_KEYS, "truck.trailer_mass_range")},
        modes,
        transitions,
        dt=period,
        states=gaps + speeds,
        inputs=["u"],
        units=dict.fromkeys(gaps, "m") | dict.fromkeys(speeds, "m/s") | {"u": "m/s²"},
        input_delay=input_delay,
        sensors=sensors,
    )


def notice_of(system: System) -> int:
    """Return the `notice_steps` that a truck was built with."""
    return (len(system.modes) - 1) // len(_SPEED_LIMITS)


def distance(system: System, states: Array) -> float:
    """Return the metres that a truck covered. Its own speed is the middle state, whatever that is named."""
    return float(system.dt * states[1:, len(system.states) // 2].sum())


def _loads(nominal: float | None, ends: Sequence[float] | None) -> list[float]:
    """Return the nominal mass of a trailer, and then the ends of its range."""
    load = None if nominal is None else values.number(nominal, "trailer_mass", positive=True)
    if ends is None:
        return [load or _TRAILER_MASS]
    least, greatest = checked_range(ends, "trailer_mass_range")
    if least <= 0:
        raise InputError("trailer_mass_range", f"starts at {least:g}; a mass must be positive")
    if load is not None and not least <= load <= greatest:
        raise InputError(
            "trailer_mass",
            f"is {load:g}, outside trailer_mass_range ({least:g} to {greatest:g}); "
            "leave it out or widen the range",
        )
    if least == greatest:
        return [least]
    # Accelerations go with 1 / mass, so the harmonic mean is equally wrong at both ends.
    return [load or 2 * least * greatest / (least + greatest), least, greatest]


def _motion(masses: Array, stiffness: float, damping: float, grade: float) -> Dynamics:
    """`masses` has a row for each model. A is affine in 1 / mass, so their mixtures are the loads between."""
    count = masses.shape[1] - 1
    closing = np.eye(count, count + 1) - np.eye(count, count + 1, 1)  # d' = closing @ v
    pulls = -closing.T / masses[:, :, None]  # the acceleration that each coupling's tension gives
    A, *others = (
        np.block([[np.zeros((count, count)), closing], [stiffness * pull, damping * pull @ closing]])
        for pull in pulls
    )
    B, models = np.eye(len(A))[count], [{"A": other} for other in others]
    if not grade:
        return Dynamics(A, B, continuous=True, models=models)
    G = np.concatenate([np.zeros(count), np.full(count + 1, -_GRAVITY)])
    return Dynamics(
        A, B, G=G, disturbance=Polytope(lower=-grade, upper=grade), continuous=True, models=models
    )
