"""The simulator: closed loops, studies and plots."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .route.comparison import RouteResult, compare_on_route
from .route.trip import Trip
from .run import Failure, Run
from .simulation import simulate
from .studies.campaign import stress
from .studies.campaign_result import StressCounts, StressResult
from .studies.sweep import BenchResult, bench
from .studies.sweep_rows import BenchRow

if TYPE_CHECKING:
    from .output.graph_plot import plot_graph
    from .output.run_plots import plot_runs
    from .output.set_plots import plot_sets

__all__ = [
    "BenchResult",
    "BenchRow",
    "Failure",
    "RouteResult",
    "Run",
    "StressCounts",
    "StressResult",
    "Trip",
    "bench",
    "compare_on_route",
    "plot_graph",
    "plot_runs",
    "plot_sets",
    "simulate",
    "stress",
]

# Importing matplotlib takes longer than most simulations, so the plots load on first use.
_PLOT_MODULES = {
    "plot_graph": ".output.graph_plot",
    "plot_runs": ".output.run_plots",
    "plot_sets": ".output.set_plots",
}


def __getattr__(name: str) -> Any:
    if name not in _PLOT_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_PLOT_MODULES[name], __name__), name)
