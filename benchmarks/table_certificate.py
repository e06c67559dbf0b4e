"""What proving its tables adds to the time of building a controller."""

import warnings
from statistics import median
from time import perf_counter

import numpy as np

import safehorizon as sh
from safehorizon.io.problem_file import example_paths
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.online.design import Design

ROUNDS = 5


def chain(states):
    cube = sh.Polytope(lower=-1, upper=1)
    dynamics = sh.Dynamics(np.eye(states) + 0.5 * np.eye(states, k=1), np.eye(states)[-1])
    return sh.Problem(sh.System(dynamics, sh.Mode(cube, cube)), sets={"method": "polytope"})


def integrators(count):
    cube = sh.Polytope(lower=-1, upper=1)
    return sh.System(sh.Dynamics(np.eye(count), np.eye(count)), sh.Mode(cube, cube))


def one_way(modes):
    """Each mode has other transitions still to come, and so other rows on the scale and shift."""
    cube, cart = sh.Polytope(lower=-1, upper=1), sh.Dynamics([[1, 0.1], [0, 1]], [0.005, 0.1])
    limits = {f"q{i}": sh.Mode(sh.Polytope(lower=-2, upper=[2, 2 - i / modes]), cube) for i in range(modes)}
    ways = [sh.Transition(f"q{i}", f"q{j}") for i in range(modes) for j in (i, i + 1) if j < modes]
    return sh.System(cart, limits, ways)


def truck(**changes):
    return sh.example_problem("truck", {key.replace("__", "."): value for key, value in changes.items()})


def cases():
    yield from ((name, sh.example_problem(name)) for name in example_paths())
    yield "truck, 50 trailers", truck(truck__trailers=50)
    yield "truck, 91 modes", truck(truck__notice_steps=30)
    yield "truck, 91 modes and a backup", truck(truck__notice_steps=30, controller__backup=5)
    yield (
        "truck, 91 modes and a moving limit",
        truck(truck__notice_steps=30, controller__moving_limits=["v0"]),
    )
    yield "truck, polytopes", truck(sets__method="polytope")
    yield "truck, vertex models", truck(truck__trailer_mass_range=[750, 1500])
    yield "a polytope of 5 states", chain(5)
    yield "40 integrators", integrators(40)
    yield "40 modes in a row", one_way(40)
    yield (
        "40 modes in a row, and a moving limit",
        sh.Problem(one_way(40), controller={"moving_limits": ["x2"]}),
    )


def main():
    certify, spent = Design.certify, []

    def timed(*arguments):
        began = perf_counter()
        certify(*arguments)
        spent.append(perf_counter() - began)

    Design.certify = timed
    warnings.simplefilter("ignore")
    print("| Problem | Without the certificate (ms) | The certificate (ms) | Ratio |\n|---|---|---|---|")
    for name, problem in cases():
        sets, rest = compute_sets(problem), []
        spent.clear()
        for _ in range(ROUNDS):
            began = perf_counter()
            Controller(problem, sets)
            rest.append(perf_counter() - began - spent[-1])
        built, proved = 1e3 * median(rest), 1e3 * median(spent)
        print(f"| {name} | {built:.0f} | {proved:.1f} | {proved / built:.2f} |", flush=True)


if __name__ == "__main__":
    main()
