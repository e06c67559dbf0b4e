"""Edited sets files, with their checksums made good, against an oracle that reads the JSON itself."""

import copy
import hashlib
import itertools
import json
from fractions import Fraction

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.model.system import edges_of
from safehorizon.offline import compute_sets
from safehorizon.sets.invariant import law_of
from safehorizon.sets.laws import AffineLaw, VertexLaw

ODD_VALUES = [0, -1, 1e11, -1e11, 9e19, 1e-11, 1e-170, 5e-324, 1e300, 10**400, None, True, "1", [], [[]], {}]
FACTORS = [1 + 1e-12, 1 + 1e-7, 1 - 1e-7, 1.001, 0.999, 1.2, 0.8, -1, 10, 1e11, 1e-11, 1e-200]
ANGLES = np.linspace(0, 2 * np.pi, 2000)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def write(path, document):
    def plain(value):
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items() if key != "checksum"}
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        return float(value) + 0.0 if isinstance(value, int | float) and abs(value) < 1e308 else value

    checksum = hashlib.sha256(json.dumps(plain(document), sort_keys=True).encode()).hexdigest()
    path.write_text(json.dumps(document | {"checksum": checksum}))
    return path


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


def scaled(value, factor):
    if isinstance(value, list):
        return [scaled(entry, factor) for entry in value]
    return value * factor if isinstance(value, float) else value


def mutate(document, rng):
    system = document["system"]
    parts = [document["sets"], document["laws"], system["dynamics"], system["modes"]]
    choices = list(places(parts[rng.choice(4, p=[0.35, 0.35, 0.15, 0.15])])) or [(document, "method")]
    parent, key = choices[rng.integers(len(choices))]
    factor = FACTORS[rng.integers(len(FACTORS))]
    match rng.integers(8):
        case 0:
            parent[key] = copy.deepcopy(ODD_VALUES[rng.integers(len(ODD_VALUES))])
        case 1:
            del parent[key]
        case 2 if isinstance(parent, list):
            parent.append(scaled(copy.deepcopy(parent[key]), factor))
        case 3 if isinstance(parent, dict):
            # One more row in every table, as an unused vertex with its input, or a facet with its bound.
            for rows in parent.values():
                if isinstance(rows, list) and rows:
                    rows.append(scaled(rows[0], FACTORS[rng.integers(len(FACTORS))]))
        case _:
            parent[key] = scaled(parent[key], factor)


def corners(entry):
    """Intersect every two rows of a polygon, in fractions."""
    rows = [
        (*map(Fraction, row), Fraction(b)) for row, b in zip(entry["H"], entry["h"], strict=True) if b < 1e20
    ]
    found = set()
    for (a, b, e), (c, d, f) in itertools.combinations(rows, 2):
        if determinant := a * d - b * c:
            x, y = (e * d - b * f) / determinant, (a * f - e * c) / determinant
            if all(p * x + q * y <= r for p, q, r in rows):
                found.add((float(x), float(y)))
    return np.array(sorted(found))


def worst_excess(document, sets):
    """Return how far the laws in use break a constraint or leave a set, from the boundaries in the file."""
    worst = 0.0
    for edge in edges_of(sets.system):
        law, here, there = law_of(sets, edge), document["sets"][edge.source], document["sets"][edge.target]
        if here["kind"] == "ellipsoid":
            spokes = CIRCLE @ np.linalg.inv(here["factor"]).T
            states, inputs = here["center"] + spokes, law.offset + spokes @ law.gain.T
        else:
            states, inputs = law.vertices, law.inputs
            assert sorted(states.tolist()) == corners(here).tolist()
        for limits, points in ((sets.system.modes[edge.source].state, states), (edge.input, inputs)):
            excess = (points @ limits.H.T - limits.h) / np.maximum(np.abs(limits.H).sum(axis=1), 1e-300)
            worst = excess.max(initial=worst)
        for w in itertools.product([-1, 1], repeat=edge.G.shape[1]):
            reached = states @ edge.A.T + inputs @ edge.B.T + edge.c + edge.G @ w
            if there["kind"] == "ellipsoid":
                excess = (
                    np.linalg.norm((reached - there["center"]) @ np.transpose(there["factor"]), axis=1) - 1
                )
            else:
                H = np.array(there["H"])
                excess = (reached @ H.T - there["h"]) / np.maximum(
                    np.ptp(corners(there) @ H.T, axis=0), 1e-300
                )
            worst = excess.max(initial=worst)
    return worst


@pytest.mark.parametrize("method", ["ellipsoid", "polytope"])
def test_no_mutant_passes_that_the_oracle_refutes(method, tmp_path):
    noise = sh.Polytope(lower=-0.05, upper=0.05)
    dynamics = sh.Dynamics([[1.1, 0.5], [0, 0.9]], [0.2, 1], [0, 0.1], G=[0, 1], disturbance=noise)
    allowed = sh.Polytope(lower=-1, upper=1)
    modes = {q: sh.Mode(sh.Polytope(lower=-2, upper=[top, 1]), allowed) for q, top in (("a", 2), ("b", 1))}
    system = sh.System(dynamics, modes, [sh.Transition(*pair) for pair in ("aa", "ab", "ba")])
    path = tmp_path / "sets.json"
    compute_sets(system, method=method, disturbance_factor=1).save(path)
    original, verdicts = path.read_text(), []
    for seed in range(400):
        document, rng = json.loads(original), np.random.default_rng(seed)
        for _ in range(rng.integers(1, 4)):
            mutate(document, rng)
        try:
            sets = sh.load_sets(write(path, document))
        except (sh.InputError, sh.CertificateError) as error:
            verdicts.append(type(error))
        else:
            verdicts.append(None)
            assert worst_excess(document, sets) < (1e-12 if sets.certificate == "exact" else 1e-8), seed
    assert all(verdicts.count(verdict) > 20 for verdict in (None, sh.InputError, sh.CertificateError))


def line(dynamics, region, law, safe=None, allowed=None):
    system = sh.System(dynamics, sh.Mode(safe or sh.Polytope(), allowed or sh.Polytope()))
    return sh.InvariantSets(system, {"only": region}, {("only", "step"): law}, "test")


def between(lower, upper):
    return sh.Polytope(lower=[lower], upper=[upper])


DOUBLING = sh.Dynamics([[2]], [1])


@pytest.mark.parametrize(
    ("radius", "law"),
    [(10, VertexLaw([[-10], [10], [0]], [10, -10, 1e11])), (0.9, VertexLaw([[-0.45], [0.45]], [0.9, -0.9]))],
)
def test_a_law_may_list_only_vertices(radius, law):
    with pytest.raises(sh.CertificateError, match="no vertex"):
        line(DOUBLING, between(-radius, radius), law, allowed=between(-1, 1))


def test_only_the_checked_vertices_and_inputs_are_kept():
    law = VertexLaw([[-0.5], [0.5 + 1e-8], [-0.5]], [1, -1, 1e11])
    sets = line(DOUBLING, between(-0.5, 0.5), law, allowed=between(-1, 1))
    kept = law_of(sets, edges_of(sets.system)[0])
    assert (kept.vertices.tolist(), kept.inputs.tolist()) == ([[-0.5], [0.5]], [[1], [-1]])
    with pytest.raises(sh.CertificateError, match="its law breaks u1"):
        line(
            DOUBLING,
            between(-10, 10),
            VertexLaw([[-10], [10], [10]], [10, -10, 1e11]),
            allowed=between(-1, 1),
        )


@pytest.mark.parametrize(
    ("region", "law"),
    [
        (between(-2, 1e12), VertexLaw([[-2], [1e12]], [2, -1e12])),
        (sh.Ellipsoid([2**40 - 2], [[2**-40]]), AffineLaw([[-1]], [2 - 2**40])),
    ],
)
def test_a_huge_set_or_input_buys_no_slack(region, law):
    assert line(DOUBLING, region, law, between(-2, np.inf), between(-np.inf, 2)).certificate == "exact"
    with pytest.raises(sh.CertificateError, match="x1 >= -1"):
        line(DOUBLING, region, law, safe=between(-1, np.inf))
    with pytest.raises(sh.CertificateError, match="u1 <= 1"):
        line(DOUBLING, region, law, allowed=between(-np.inf, 1))
    with pytest.raises(sh.CertificateError, match="not kept"):
        line(sh.Dynamics([[2]], [1], [-0.01]), region, law, safe=between(-2, np.inf))


def test_a_second_law_for_a_transition_is_refused(tmp_path):
    path = tmp_path / "sets.json"
    line(DOUBLING, sh.Ellipsoid([0], [[1]]), AffineLaw([[-2]], [0])).save(path)
    document = json.loads(path.read_text())
    document["laws"].insert(0, document["laws"][0] | {"offset": [5]})
    with pytest.raises(sh.InputError, match=r"laws\[2\]: is a second law"):
        sh.load_sets(write(path, document))


def test_a_huge_entry_cannot_hide_another_system(tmp_path):
    path, law = tmp_path / "sets.json", AffineLaw([[-2]], [0])
    line(DOUBLING, sh.Ellipsoid([0], [[1]]), law, between(-1e15, 1)).save(path)
    with pytest.raises(sh.SafeHorizonError, match=r"x1 <= 0\.5|another system"):
        sh.load_sets(path, sh.System(DOUBLING, sh.Mode(between(-1e15, 0.5))))
