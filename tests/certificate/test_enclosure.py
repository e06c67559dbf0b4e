"""The check that stored models enclose a range, for each way in which models are derived."""

import functools
from itertools import product

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.certificate.enclosure import encloses
from safehorizon.model.dynamics import matrix_of, sampled
from safehorizon.model.uncertainty import enclosure, ranges


def spring(mass=1.0, stiffness=2.0, damping=0.5, continuous=True):
    A, B = np.array([[0, 1], [-stiffness / mass, -damping / mass]]), np.array([0, 1 / mass])
    return sh.Dynamics(A, B, continuous=True) if continuous else sh.Dynamics(np.eye(2) + 0.2 * A, 0.2 * B)


def listed(first, *others):
    return sampled(sh.Dynamics(first.A, first.B, continuous=True, models=others), 0.2)


def function(model, **spans):
    return sampled(sh.Dynamics.from_parameters(model, spans), 0.2)


def many(width):
    """They differ in too many ways for a grid, and agree on the equilibria (1, 1, 0)."""
    changes = 0.1 * width * np.random.default_rng(0).normal(size=(7, 3, 2)) @ [[1, -1, 0], [0, 0, 1]]
    A = np.array([[-1, 1, 0], [1, -1, 1], [0, 0, -2]])
    return listed(*(sh.Dynamics(A + change, [0, 0, 1], continuous=True) for change in (0, *changes)))


def rectangle(width):
    return listed(*(spring(1, 2 + width * k, 0.5 + width * c) for k, c in product((0, 0.7), (0, 0.3))))


# Each takes a factor on the range's width, which leaves the nominal model alone.
RANGES = {
    **{
        f"{count} trailers": lambda w, count=count: sh.truck(
            count, trailer_mass=1000, trailer_mass_range=[1000 - 250 * w, 1000 + 500 * w], max_grade=0.02
        ).dynamics["drive"]
        for count in (1, 2, 5)
    },
    "one A": lambda w: listed(spring(), sh.Dynamics(spring().A, [0, 1 + w], continuous=True)),
    "curve": lambda w: listed(spring(), spring(stiffness=2 + w)),
    "turning back": lambda w: listed(
        *(sh.Dynamics([[0, r], [-r, 0]], [0, 1], continuous=True) for r in (5, 5 + 25 * w))
    ),
    "two axes": rectangle,
    "majorant": many,
    "one parameter": lambda w: function(spring, mass=(1.5 - w / 2, 1.5 + w / 2)),
    "two parameters": lambda w: function(spring, mass=(1.5 - w / 2, 1.5 + w / 2), stiffness=(1.5, 2.5)),
    "discrete": lambda w: function(
        functools.partial(spring, continuous=False), mass=(1.5 - w / 2, 1.5 + w / 2)
    ),
    "linear": lambda w: function(lambda p, q: sh.Dynamics(0.1 * p, 2 + q), p=(-w, w), q=(0, 1)),
    "ends that meet": lambda w: function(lambda p: sh.Dynamics(0.5, 1 + p * p), p=(-w, w)),
    "models that meet": lambda w: function(
        lambda p, q: sh.Dynamics(0.5, 2 + p / 2 + q * q), p=(-w, w), q=(-1, 1)
    ),
    "misfit": lambda w: function(lambda p: sh.Dynamics(0.1 * p, 1 + abs(p - 0.3)), p=(-w, w)),
}
EACH = pytest.mark.parametrize("name", RANGES)


@functools.cache
def declared(name, width=1.0):
    return RANGES[name](width)


def models_of(dynamics):
    return np.array([matrix_of(model) for model in (dynamics, *dynamics.models)])


def holds(models, dynamics):
    return encloses(models, dynamics.family, np.zeros_like(models[0]))


@EACH
def test_the_models_pass_in_any_order_and_with_other_last_digits(name):
    models, rng = models_of(declared(name)), np.random.default_rng(0)
    models[1:] = rng.permutation(models[1:])
    assert holds(models * (1 + 1e-15 * rng.normal(size=models.shape)), declared(name))


@EACH
def test_mirrored_axes_pass(name, monkeypatch):
    own, principal_axes = declared(name), enclosure._principal_axes
    monkeypatch.setattr(
        enclosure, "_principal_axes", lambda *given: [-part for part in principal_axes(*given)]
    )
    assert holds(models_of(RANGES[name](1.0)), own)


def test_other_axes_for_continuous_models_pass(monkeypatch):
    own, frame = declared("two axes"), ranges.affine_frame
    with monkeypatch.context() as patch:
        patch.setattr(ranges, "affine_frame", lambda models: frame(models, np.arange(4.0)))
        other = models_of(rectangle(1.0))
    assert np.abs(other - models_of(own)).max() > 1e-4
    assert holds(other, own)


@EACH
@pytest.mark.parametrize("width", [0.5, 1 - 1e-6, 1 + 1e-6])
def test_models_for_another_range_fail(name, width):
    assert not holds(models_of(declared(name)), declared(name, width))


@EACH
def test_models_that_miss_a_plant_fail(name):
    """Each model in turn is moved toward the nominal one. What still passes, a linear program confirms."""
    from scipy.optimize import linprog

    own, rng, missed = declared(name), np.random.default_rng(0), 0
    plants = [*own.family.corners(), *(own.family.draw(rng) for _ in range(6))]
    for moved in [*([i] for i in range(1, len(own.models) + 1)), slice(3, None), slice(None)]:
        models = models_of(own)
        models[moved] = models[0] + 0.02 * (models[moved] - models[0])
        rows = np.vstack([models.reshape(len(models), -1).T, np.ones(len(models))])
        if not holds(models, own):
            missed += 1
            continue
        for plant in plants:
            assert linprog(np.zeros(len(models)), A_eq=rows, b_eq=np.append(plant, 1)).success
    assert missed


def test_a_curve_that_leaves_the_models_only_briefly_fails():
    """The parabola h (1 - t^2) lies under H (1 - |t|) only if 2 h <= H. Here it fails for |t| > 0.9997."""
    models = np.array([[[0.0, 1.0]], [[-1.0, 1.0]], [[1.0, 1.0]], [[0.0, 1.0 + 1.3e-2]]])
    for height, inside in ((0.65e-2, True), (0.6501e-2, False)):
        series = np.array([[[0.0, 1 + height / 2]], [[1.0, 0.0]], [[0.0, -height / 2]]])
        assert encloses(models, ranges.DeclaredPlants(series=series), np.zeros((1, 2))) == inside
