"""The compiled solvers of native_step.py: the export, and the code that QOCOGEN generates."""

import hashlib
import pickle
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from native_cases import Step
from native_libraries import TOLERANCE, Timing, cost_of, posed, qoco_arguments

from safehorizon.online import Controller
from safehorizon.online.export import export_c
from safehorizon.online.native_tables import native_tables
from safehorizon.online.program import Program
from safehorizon.online.stages import Stages
from safehorizon.online.tables import Tables
from safehorizon.values import Array

# What QOCOGEN's own CMake file asks for.
FLAGS = ["-O3", "-march=native"]

_HERE = Path(__file__).resolve().parent
_GENERATE = (
    "import pickle, sys, qocogen; qocogen.generate_solver(*pickle.load(sys.stdin.buffer), '.', 'solver')"
)


def _run(program: list[str | Path], records: list[Array], rounds: int) -> Array:
    """Return the output by (round, step, entry)."""
    data = np.concatenate(records, dtype=float).tobytes() * rounds
    output = subprocess.run(program, input=data, stdout=subprocess.PIPE, check=True).stdout
    return np.frombuffer(output).reshape(rounds, len(records), -1)


def build_export(controller: Controller, folder: Path) -> Path:
    export_c(controller, folder, "bench")
    subprocess.run(["make", "-sB", "library", f"CFLAGS={' '.join(FLAGS)}"], cwd=folder, check=True)
    sources = [_HERE / "native_driver_export.c", "libbench.a"]
    subprocess.run(["cc", *FLAGS, "-I.", *sources, "-lm", "-o", "driver"], cwd=folder, check=True)
    return folder / "driver"


def time_export(driver: Path, tables: Tables, steps: list[Step], rounds: int) -> tuple[Array, Array]:
    """Return the seconds by (round, step), and each step's input."""
    index = native_tables(tables).signal_index
    records = [
        np.array([tables.mode_index[mode], *(index[s] for s in signals), *x]) for x, mode, signals in steps
    ]
    output = _run([driver], records, rounds)
    return output[:, :, 0], output[0, :, 1:]


def build_qocogen(tables: Tables, cache: Path, seconds: float) -> Path | str:
    """Return the driver, or why there is none. Both are cached by the problem's pattern."""
    arguments = qoco_arguments(Program(Stages(tables)))
    pattern = [(a.indices.tolist(), a.indptr.tolist()) for a in arguments if hasattr(a, "indptr")]
    identity = repr((pattern, arguments[-3:], version("qocogen"), FLAGS)).encode()
    folder = cache / f"qocogen-{hashlib.sha256(identity).hexdigest()[:12]}"
    failure, library = folder / f"failed-in-{seconds:.0f}-s", folder / "solver.a"
    folder.mkdir(exist_ok=True)
    if not library.exists() and not failure.exists():
        script = (
            f'"$0" -c "{_GENERATE}" && rm solver/runtest.c && '
            f"cc {' '.join(FLAGS)} -DDISABLE_PRINTING -c solver/*.c && ar rcs solver.a *.o"
        )
        # Unlike subprocess, timeout also stops the compiler that the shell has started.
        command = ["timeout", f"{seconds:.0f}", "sh", "-c", script, sys.executable]
        build = subprocess.run(
            command, input=pickle.dumps(arguments), cwd=folder, capture_output=True, check=False
        )
        if build.returncode:
            print(build.stderr.decode()[-1000:], file=sys.stderr)
            failure.write_text(f"not built in {seconds:.0f} s" if build.returncode == 124 else "build failed")
    if not library.exists():
        return failure.read_text()
    link = ["cc", *FLAGS, "-w", "-Isolver", _HERE / "native_driver_qocogen.c", library, "-lm", "-o", "driver"]
    subprocess.run(link, cwd=folder, check=True)
    return folder / "driver"


def time_qocogen(driver: Path, tables: Tables, steps: list[Step], rounds: int) -> Timing:
    program, records = Program(Stages(tables)), []
    for _ in posed(program, steps):
        P, c, A, b, G, h = qoco_arguments(program)[3:9]
        records.append(np.concatenate([P.data, c, A.data, b, G.data, h]))
    output = _run([driver, str(TOLERANCE)], records, rounds)
    costs = [
        cost_of(now, answer) for now, answer in zip(posed(program, steps), output[0, :, 1:], strict=True)
    ]
    return Timing(output[:, :, 0], np.array(costs))
