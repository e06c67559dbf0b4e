"""The proof that a controller's tables state the problem. docs/theory/tables.md has the method.

A step's check reads the same tables as its solver, so it cannot notice a wrong one. This takes the system,
the certified sets and the proved tube as given, and nothing from the code that built the tables.
"""

import numpy as np

from ...errors import CertificateError
from ...schema import Tables
from ...sets.invariant import InvariantSets, region_of
from ..tube.tube import Tube
from .backup import check_backup
from .ellipsoids import EllipsoidTables
from .frame import Frame
from .invariance import check_invariance
from .kind import SetTables
from .limits import check_limits
from .moving_limits import check_moving_limits
from .polytopes import PolytopeTables
from .slides import check_slid_limits, copies_of
from .terminal import check_terminal_constraints
from .transitions import check_transitions
from .translations import check_translations
from .tube import check_tube

__all__ = ["certify_tables"]

_KINDS: dict[str, type[SetTables]] = {"ellipsoid": EllipsoidTables, "polytope": PolytopeTables}


def certify_tables(tables: Tables, sets: InvariantSets, tube: Tube | None, *, single: bool = False) -> None:
    """Raise CertificateError unless the tables carry the guarantee, or claim none.

    `tube` is the one whose tightening they list. `single` tables are yet to be rounded to floats.
    """
    if not tables.guarantees:
        return
    try:
        with np.errstate(all="ignore"):
            _check(Frame(tables, sets, tube, single=single))
    except (CertificateError, np.linalg.LinAlgError) as fault:
        raise CertificateError(
            f"the controller's tables fail the check: {fault}. The fault is SafeHorizon's, not the problem's"
        ) from None


def _check(frame: Frame) -> None:
    """Each part rests on those before it."""
    check_transitions(frame)
    check_limits(frame)
    if frame.tables.sizes.side:
        check_backup(frame)
    check_tube(frame)
    family, all_copies = _KINDS[region_of(frame.sets, frame.names[0]).kind](frame), copies_of(frame)
    check_slid_limits(family, all_copies)
    check_invariance(family, all_copies)
    check_terminal_constraints(family, all_copies)
    if frame.tables.sizes.translations:
        check_translations(frame)
    if frame.tables.sizes.instants:
        check_moving_limits(family, all_copies)
