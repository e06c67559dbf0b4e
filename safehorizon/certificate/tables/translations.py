"""That a step poses the same problem wherever its frame is."""

import numpy as np

from ...tolerances import COARSEST, FARTHEST, RAY_ROUNDING
from .frame import Frame
from .inequalities import Rounded, filled, require


def check_translations(frame: Frame) -> None:
    """A step moves the limits with its frame, but neither the dynamics nor the terminal constraint."""
    tables, n, translations = frame.tables, frame.n, frame.tables.translations
    require(
        translations.shape == (tables.sizes.translations, n) and not (tables.sizes.every or frame.single),
        "the frame is not laid out as a step reads it",
    )
    require(
        tables.coarsest <= COARSEST and tables.farthest <= FARTHEST,
        "they allow too much for the rounding of a far state",
    )
    scale = np.max([mode.scale for mode in tables.modes], axis=0)
    # The builder's test of the same sums may round otherwise.
    allowed = 2 * RAY_ROUNDING * np.abs(translations / scale).max(axis=1, keepdims=True)
    for edge in frame.estimated[: frame.count]:
        for model in edge.models:
            motion = translations @ (filled(model.A, n, n) - np.eye(n)).T
            require(bool((np.abs(motion / scale) <= allowed).all()), f"{edge} depends on where the frame is")
    for mode in tables.modes:
        along, moves = mode.along_translations, mode.slide.moves
        wanted = filled(np.pad(translations, ((0, 0), (1, 0))), len(translations), moves.shape[1])
        require(
            along.shape == (len(translations), len(moves))
            and not along[:, 0].any()
            and Rounded(
                along @ moves, np.abs(along).sum(axis=1, keepdims=True) * np.abs(moves[1:]).max(axis=0)
            ).agrees_with(wanted),
            "a terminal set does not move with the frame",
        )
