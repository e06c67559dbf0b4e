"""What an axis shows: the data and the limits near it. A far limit would squash the data to a line."""

import numpy as np

from ...values import Array

# Data that span less than this share of their scale are constant, but for the solver's rounding.
CONSTANT_SPAN = 1e-4
# Constant data show the limits within this many scales, and so both sides of a box.
_CONSTANT_VIEW_SCALES = 2.5
# This share of a view is added on each side, so that a limit is not hidden by the frame.
_VIEW_MARGIN = 0.06


def view_of(data: Array, limits: Array, scale: float, spans: float) -> tuple[float, float]:
    """Return the least and greatest value to show. Entries that are not finite are left out.

    `scale` is the scale of the quantity, or 0 if it has none. A limit shows within `spans` of the data.
    """
    data, limits = data[np.isfinite(data)], limits[np.isfinite(limits)]
    low, high = (data.min(), data.max()) if len(data) else (0.0, 0.0)
    scale = scale or high - low or 1.0
    constant = high - low < CONSTANT_SPAN * scale
    reach = _CONSTANT_VIEW_SCALES * scale if constant else spans * (high - low)
    shown = np.append(limits[(low - reach <= limits) & (limits <= high + reach)], [low, high])
    margin = _VIEW_MARGIN * (scale if np.ptp(shown) < CONSTANT_SPAN * scale else np.ptp(shown))
    return float(shown.min() - margin), float(shown.max() + margin)
