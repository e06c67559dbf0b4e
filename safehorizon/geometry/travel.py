"""How far the states of a linear plant travel within its limits: the size of a state that has no bound."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..values import Array

# It is measured over at least 2**this steps, so that a chain of integrators has time to move.
SHORTEST_TRAVEL = 4
# 2**this times as long stands for ever.
_ENDLESS_TRAVEL = 20
# Past this growth of an unstable mode that no limit holds back, the inputs could not undo the travel.
_MOST_GROWTH = 4.0
# A state that moves another by a smaller share of that one's travel does not drive it.
_LEAST_COUPLING = 1e-9


class UnitPlant(NamedTuple):
    """``x+ = A x + B u + G w`` with ``|w| <= 1`` and ``|C x + D u| <= 1``. D has full column rank.

    A manoeuvre lasts at least ``2**shortest`` steps.
    """

    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    shortest: int


def travels(unit_plant: UnitPlant) -> Iterator[Array]:
    """Yield how far each state can get from equilibrium in 1, 2, 4, ... steps, to within a small factor.

    The doubling algorithm for the Riccati equation (Anderson, 1978) gives the Gramian W_t of the states that
    are reached in t steps with unit energy in the limited quantities. Then
    ``travel_2t = travel_t + sqrt(t diag(W_2t - W_t))``, which is exact for an integrator.
    """
    Q, R = np.linalg.qr(unit_plant.D)
    B = np.linalg.solve(R.T, unit_plant.B.T).T
    A, C = unit_plant.A - B @ Q.T @ unit_plant.C, unit_plant.C - Q @ (Q.T @ unit_plant.C)
    reached, cost = B @ B.T + unit_plant.G @ unit_plant.G.T, C.T @ C
    travel = np.sqrt(np.diag(reached))
    for power in range(unit_plant.shortest + _ENDLESS_TRAVEL):
        yield travel
        # In units of the travel so far, the solve is as well conditioned as it can be.
        unit = np.where(travel > 0, travel, 1.0)
        coupling = (np.eye(len(A)) + reached @ cost) * unit / unit[:, None]
        try:
            damped = unit[:, None] * np.linalg.solve(coupling, np.hstack([A, reached]) / unit[:, None])
            moved, added = damped[:, : len(A)], A @ damped[:, len(A) :] @ A.T
            A, reached, cost = A @ moved, reached + added, cost + A.T @ cost @ moved
            travel = travel + np.sqrt(2.0**power * np.abs(np.diag(added)))
            if power >= SHORTEST_TRAVEL - 1 and np.abs(np.linalg.eigvals(A)).max() > _MOST_GROWTH:
                break
        except np.linalg.LinAlgError:
            return
    yield travel


def manoeuvre(unit_plant: UnitPlant, table: Array, most_ratio: float) -> int:
    """Return the row of `table`, the travels, by which the states that drive others have got their furthest.

    A state that would have to go over `most_ratio` times further than it has is not waited for.
    """
    row, furthest = min(unit_plant.shortest, len(table) - 1), table[-1]
    arrival = (table >= furthest / 2).argmax(axis=0)
    coupling = np.abs(unit_plant.A - np.diag(np.diag(unit_plant.A)))
    while True:
        drives = (coupling * table[row] > _LEAST_COUPLING * table[row][:, None]).any(axis=0)
        later = int(arrival[drives & (furthest <= most_ratio * table[row])].max(initial=row))
        if later == row:
            return row
        row = later
