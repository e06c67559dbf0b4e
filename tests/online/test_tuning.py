import re

from online.core.toolchain import CORE
from safehorizon.online import tuning


def test_the_core_and_the_reference_are_tuned_alike():
    text = "".join((CORE / name).read_text() for name in ("step/tuning.h", "solver/scale_shift.c"))
    shared = {
        name: float(value)
        for name, value in re.findall(r"#define (\w+) (?:BY_PRECISION\()?([^\s,]+)[,\n]", text)
        if name in vars(tuning)
    }
    assert len(shared) == 15
    assert shared == {name: getattr(tuning, name) for name in shared}
