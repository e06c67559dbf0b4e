"""Why there are no sets."""

import numpy as np

from ..errors import NoSetsError
from ..geometry import combination_text
from ..system import System
from ..values import Array
from .model import Node


def unbounded_error(system: System, node: Node, direction: Array) -> NoSetsError:
    """Word the error for a set that can grow for ever along `direction`, given in the frame of its box."""
    physical = node.box.axes @ np.where(np.abs(direction) > 0.02 * np.abs(direction).max(), direction, 0.0)
    text = combination_text(np.round(physical / physical[np.abs(direction).argmax()], 12), system.states)
    return NoSetsError(
        f"the set of mode {node.name} can grow without bound in the direction {text}, so there is no largest "
        "one; bound its safe set that way"
    )
