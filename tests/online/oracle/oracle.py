"""The problems that a step tries, in their order."""

import cvxpy as cp
import numpy as np

from online.oracle.description import Description, file_of
from online.oracle.problem import Program, joined
from online.oracle.terminal import sets_in, slid_copy
from online.oracle.tubes import Gains


class Oracle:
    """It takes the arguments of a Controller."""

    def __init__(self, system, sets=None, *, horizon, **options):
        self.plant, self.horizon, self.cost = Description(system), horizon, options.get("cost", {})
        self.preview = min(options.get("preview", horizon), horizon)
        self.every = options.get("membership") == "every"
        self.backup = options.get("backup", 0) if sets and not self.every else 0
        self.sets = sets and sets_in(self.plant, file_of(sets))
        self.gains = Gains(self.plant, file_of(sets)) if sets and not sets.robust else None
        self.disturbed = any(own.disturbance is not None for own in system.dynamics.values())
        # Robust sets are proved for the declared box alone, so they cannot shrink.
        least = 1.0 if self.disturbed and not self.gains else 1e-5
        self.scales = (least, 1e3) if options.get("sliding", True) and not self.every else None
        self.loops = {}

    def optimum(self, state, chosen, mode, signals, last=None, **given):
        """Return the first program that has a solution, or None.

        `chosen` has the inputs before this step, the newest first, and `last` is the last step's optimum.
        The rest is as for `step`.
        """
        arguments = self, state, chosen, mode, signals, given
        if (first := Program(*arguments)).solve():
            return first
        has_second = self.sets and self.disturbed and (last or not self.gains)
        if has_second and (second := Program(*arguments, is_second=True, last=last)).solve():
            return second
        return None

    def lasting(self, H):
        """Return what the terminal set must spare of each row."""
        return np.array([self.gains.lasting(tuple(row)) if self.gains else 0.0 for row in H])

    def loop(self, mode):
        """Return the self-loop whose set leaves the largest copy within the limits of all that can come."""
        if mode not in self.loops:
            (H, h), sizes = joined(map(self.plant.limits, self.plant.within(mode))), {}
            for way in self.plant.system.transitions:
                if way.source == way.target:
                    a, _, constraints = slid_copy(self.sets, {way: (H, h - self.lasting(H))}, self.scales)
                    sizes[way] = cp.Problem(cp.Maximize(a), constraints).solve(cp.CLARABEL)
            self.loops[mode] = max(sizes, key=sizes.get)
        return self.loops[mode]
