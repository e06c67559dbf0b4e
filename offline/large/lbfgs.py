"""L-BFGS (Nocedal, 1980) for a function that is infinite outside its domain, which scipy's cannot take."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from ...values import Array

# The usual settings of L-BFGS with a backtracking line search. The first step has no curvature to go by.
_LBFGS_MEMORY = 20
_MOST_BACKTRACKS = 25
_ARMIJO = 1e-4
_LBFGS_FIRST_STEP = 1e-2
_LBFGS_LEAST_PROGRESS = 1e-13
# The value and the gradient at a point; outside the domain it raises LinAlgError or is not finite.
Objective = Callable[[list[Array]], tuple[float, list[Array]]]


def minimize(objective: Objective, shapes: Sequence[tuple[int, ...]], iterations: int) -> list[Array]:
    """Descend from zero. A point is a list of arrays of the given shapes."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def split(x: Array) -> list[Array]:
        return [part.reshape(shape) for part, shape in zip(np.split(x, ends[:-1]), shapes, strict=True)]

    def evaluate(x: Array) -> tuple[float, Array]:
        try:
            with np.errstate(all="ignore"):
                value, parts = objective(split(x))
        except np.linalg.LinAlgError:
            return np.inf, x
        gradient = np.concatenate([part.ravel() for part in parts])
        return (value if np.isfinite(value) and np.isfinite(gradient).all() else np.inf), gradient

    x = np.zeros(ends[-1])
    value, gradient = evaluate(x)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_LBFGS_MEMORY)
    for _ in range(iterations if gradient.any() else 0):
        step = -_inverse_hessian_times(gradient, pairs)
        for _ in range(_MOST_BACKTRACKS):
            new_value, new_gradient = evaluate(x + step)
            if new_value <= value + _ARMIJO * (gradient @ step):
                break
            step *= 0.3
        else:
            break
        change, progress = new_gradient - gradient, value - new_value
        if (curvature := float(step @ change)) > 0:
            pairs.append((step, change, curvature))
        x, value, gradient = x + step, new_value, new_gradient
        if progress < _LBFGS_LEAST_PROGRESS:
            break
    return split(x)


def _inverse_hessian_times(gradient: Array, pairs: Sequence[tuple[Array, Array, float]]) -> Array:
    """Apply the two-loop recursion to the latest steps and their changes of gradient."""
    if not pairs:
        return gradient * (_LBFGS_FIRST_STEP / float(np.linalg.norm(gradient)))
    direction, weights = gradient.copy(), []
    for step, change, curvature in reversed(pairs):
        weights.append(step @ direction / curvature)
        direction -= weights[-1] * change
    _, change, curvature = pairs[-1]
    direction *= curvature / (change @ change)
    for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - change @ direction / curvature) * step
    return direction
