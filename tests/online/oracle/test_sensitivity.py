"""The comparison with the oracle notices a controller that solves a slightly different problem."""

import copy

import pytest

from online.oracle.closed_loop import follow
from online.oracle.scenarios import OPTIONS, STEPS, pulled, start_of
from online.stored_sets import stored_sets
from safehorizon.online import Controller


def assert_noticed(name, options, make):
    """test_constraints.py has the same runs with the right controller."""
    sets, run = stored_sets(name), {"start": start_of(name), "steps": STEPS, "backends": ["native"]}
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        follow(sets.system, sets, OPTIONS[options], pulled(name), make=make, **run)


@pytest.mark.parametrize(
    ("name", "options", "wrong"),
    [
        ("docking", "sliding", {"cost": {"state_weight": 1, "input_weight": 0.303}}),
        ("cart", "sliding", {"preview": 4}),
        ("thrusters", "sliding", {"sliding": False}),
        ("thrusters", "backup", {"backup": 5}),
    ],
)
def test_a_wrong_option_is_noticed(name, options, wrong):
    assert_noticed(name, options, lambda *given, **right: Controller(*given, **right | wrong))


@pytest.mark.parametrize(
    ("name", "table_of", "factor"),
    [
        ("cart", lambda tables: tables.edges[0].dynamics.matrix, 1.001),
        ("docking", lambda tables: tables.cost.weights.weight[:1], 1.01),
        ("sensors", lambda tables: tables.tube.base, 1.01),
        ("measured", lambda tables: tables.tube.responses, 1.01),
    ],
    ids=["dynamics", "weights", "estimate's error", "tube"],
)
def test_a_wrong_table_is_noticed(name, table_of, factor):
    def corrupted(*given, **options):
        controller = Controller(*given, **options)
        table_of(controller.design.tables)[...] *= factor
        # A copy reads its tables anew.
        return copy.deepcopy(controller)

    assert_noticed(name, "sliding", corrupted)
