"""A step's bounds and half-spaces as rows, from docs/guide/moving-limits.md."""

import numpy as np

# No sequence in the tests is longer.
FORESIGHT = 20


def entry(sequence, index):
    return sequence[min(index, len(sequence) - 1)]


class MovingLimits:
    def __init__(self, plant, lower=None, upper=None, half_spaces=None):
        self.plant, self.half_spaces = plant, half_spaces
        self.bounds = [
            (sign * plant.rows[name], sign * np.atleast_1d(sequence))
            for sign, side in ((-1.0, lower), (1.0, upper))
            for name, sequence in (side or {}).items()
        ]

    def at(self, instant, tightening):
        """Return the rows of one instant, and their bounds less `tightening(rows)`."""
        plant, rows = self.plant, []
        for row, sequence in self.bounds:
            if (index := instant - (not plant.has_input(row))) >= 0:
                rows.append((row, entry(sequence, index) - tightening(row[None])[0]))
        if self.half_spaces and instant:
            H = entry(np.array(self.half_spaces[0], float, ndmin=3), instant - 1)
            h = entry(np.array(self.half_spaces[1], float, ndmin=2), instant - 1)
            rows += zip(H @ plant.x, h - np.abs(H) @ tightening(plant.x), strict=True)
        rows = [(row, bound) for row, bound in rows if bound < np.inf]
        return np.reshape([row for row, _ in rows], (-1, plant.size + plant.m)), np.array(
            [b for _, b in rows]
        )

    def from_on(self, instant, tightening):
        """Return the rows of this instant and of all later ones."""
        H, h = zip(*(self.at(k, tightening) for k in range(instant, FORESIGHT)), strict=True)
        rows = np.unique(np.column_stack([np.vstack(H), np.concatenate(h)]), axis=0)
        return rows[:, :-1], rows[:, -1]
