"""Ellipsoids with affine laws, as a kind of set."""

import numpy as np

from ..errors import InputError
from ..geometry.ellipsoid import Ellipsoid
from ..model.system import Edge
from ..values import Array
from .kind import Kind
from .laws import AffineLaw


class Ellipsoids(Kind[Ellipsoid, AffineLaw]):
    """The norm is the Euclidean one."""

    region, region_fields = Ellipsoid, ("center", "factor")
    law, law_fields, optional_law_fields = AffineLaw, ("gain", "offset"), ("multipliers",)

    def fitting_law(self, law: object, edge: Edge) -> AffineLaw:
        n, m, p = edge.A.shape[1], edge.B.shape[1], edge.G.shape[1]
        if law is None and m == p == 0:
            return AffineLaw([], [])
        if isinstance(law, AffineLaw) and (len(law.offset), law.gain.size, len(law.multipliers)) == (
            m,
            m * n,
            p,
        ):
            return law
        raise InputError("laws", f"{edge} needs a {m}x{n} gain, {m} offsets and {p} multipliers")

    def center_and_rows(self, region: Ellipsoid) -> tuple[Array, Array]:
        return region.center, region.factor

    def norm(self, image: Array) -> float:
        return float(np.sqrt(image @ image))

    def steepest(self, image: Array) -> Array:
        return image

    def deepest_offsets(self, image: Array, rays: Array) -> Array:
        from scipy.optimize import nnls

        return np.asarray(nnls(rays, image)[0])

    def support(self, region: Ellipsoid, law: AffineLaw, rows: Array) -> Array:
        center, spread = _pairs(region, law)
        return np.asarray(rows @ center + np.linalg.norm(rows @ spread, axis=1))

    def moved(self, region: Ellipsoid, scale: float, shift: Array) -> Ellipsoid:
        return Ellipsoid(scale * region.center + shift, region.factor / scale)

    def moved_law(self, law: AffineLaw, scale: float, shift: Array, input_shift: Array) -> AffineLaw:
        return AffineLaw(law.gain, scale * law.offset + input_shift)

    def holding_law(self, law: AffineLaw, inputs: list[int], steady: Array) -> AffineLaw:
        gain, offset = law.gain.copy(), law.offset.copy()
        gain[inputs], offset[inputs] = 0.0, steady
        return AffineLaw(gain, offset, law.multipliers)

    def with_idle_inputs(self, law: AffineLaw, states: int, count: int) -> AffineLaw:
        gain = np.vstack([law.gain.reshape(-1, states), np.zeros((count, states))])
        return AffineLaw(gain, np.pad(law.offset, (0, count)), law.multipliers)

    def projection(self, region: Ellipsoid, law: AffineLaw, count: int) -> Ellipsoid:
        # With the dropped coordinates first, they can cancel every row of R but the last `count`.
        R = np.linalg.qr(np.roll(region.factor, -count, axis=1))[1][-count:, -count:]
        return Ellipsoid(region.center[:count], np.triu(R * np.sign(np.diag(R))[:, None]))

    def outline(self, region: Ellipsoid, law: AffineLaw, columns: list[int]) -> Array:
        center, spread = (part[columns] for part in _pairs(region, law))
        axes, lengths, _ = np.linalg.svd(spread, full_matrices=False)
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, : len(lengths)]
        return np.asarray(center + circle @ (axes * lengths).T)


def _pairs(region: Ellipsoid, law: AffineLaw) -> tuple[Array, Array]:
    """Return the pairs (x, law(x)) of the set, as a centre and the map of a unit ball."""
    shape = np.linalg.inv(region.factor)
    return np.append(region.center, law.offset), np.vstack([shape, law.gain.reshape(-1, len(shape)) @ shape])
