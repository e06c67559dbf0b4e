"""Sets files of small plants. A search ends elsewhere on another processor, whereas these never change."""

import functools
from pathlib import Path

import safehorizon as sh


@functools.cache
def stored_sets(name):
    return sh.load_sets(Path(__file__).with_name(f"{name}.json"))
