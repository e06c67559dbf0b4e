"""The models that a sets file stores, in place of those that this machine derives from the same declaration.

Sampling and enclosing round differently on each processor, and the sets are proved for the stored numbers.
"""

import numpy as np

from ..certificate.enclosure import encloses
from ..model.dynamics import MODEL_KEYS, Dynamics, derived_alike, matrix_of, with_matrices
from ..model.linear_models.realization import StateSpace, responds_like
from ..model.linear_models.transfer_matrix import REALIZED_FROM
from ..model.system import System, with_dynamics
from ..model.uncertainty.enclosure import ROUNDING, entry_scale
from ..model.uncertainty.ranges import hold_rounding
from ..tolerances import LAW_MARGIN
from ..values import Array


def with_stored_models(system: System, stored: System) -> System:
    """Return the system with each stored model that stands for what it declares. The others stay its own."""
    taken = {
        name: found
        for name, own in system.dynamics.items()
        if name in stored.dynamics and (found := _stored_for(own, stored.dynamics[name])) is not own
    }
    return with_dynamics(system, taken) if taken else system


def with_stored_realization(system: System, stored: System) -> System:
    """Return the system with the stored matrices, if they realise its transfer functions in the same states.

    Removing states magnifies rounding, so they may be too far off to run on. This is only to compare with.
    """
    own, other = (each.dynamics.get("step") for each in (system, stored))
    if not (own and other and own.given_by[0] == REALIZED_FROM):
        return system
    ours, theirs = (
        StateSpace(d.A, np.hstack([d.B, d.G]), y.C, np.pad(y.D, ((0, 0), (0, d.G.shape[1]))))
        for d, y in ((own, system.outputs), (other, stored.outputs))
    )
    close = own.B.shape == other.B.shape and all(
        a.shape == b.shape and (np.abs(a - b) <= LAW_MARGIN * np.abs(a).max(initial=0.0)).all()
        for a, b in zip(ours, theirs, strict=True)
    )
    if not (close and responds_like(theirs, ours)):
        return system
    changed = with_dynamics(system, {"step": with_matrices(own, matrix_of(other), ())})
    changed._set(outputs=stored.outputs._replace(names=system.outputs.names))
    return changed


def _stored_for(own: Dynamics, stored: Dynamics) -> Dynamics:
    if any(getattr(own, key).shape != getattr(stored, key).shape for key in MODEL_KEYS):
        return own
    ours, theirs = (np.array([matrix_of(model) for model in (d, *d.models)]) for d in (own, stored))
    alike, (nominal, *models) = derived_alike(own, stored), ours
    if "A" in alike or (own.rates is not None and _is_sample(theirs[0], nominal, own.rates)):
        nominal = theirs[0]
    if "models" in alike or _hold_range(np.array([nominal, *theirs[1:]]), own):
        models = list(theirs[1:])
    return own if np.array_equal([nominal, *models], ours) else with_matrices(own, nominal, models)


def _is_sample(stored: Array, own: Array, rates: Array) -> bool:
    beyond = np.abs(stored - own) - ROUNDING * entry_scale(own)
    return bool((beyond <= 0).all() or (beyond <= hold_rounding(rates[None])).all())


def _hold_range(models: Array, own: Dynamics) -> bool:
    if own.family is None:
        return False
    if own.rates is None:
        return encloses(models, own.family, np.zeros_like(models[0]))
    rates = own.rates[None] if own.family.rates is None else own.family.rates
    return encloses(models, own.family, hold_rounding(rates))
