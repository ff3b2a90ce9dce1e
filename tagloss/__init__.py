"""Tag-shedding rates from double-tagging experiments, in the style of statsmodels."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from tagloss import _moved, _reticulate  # noqa: F401 (_moved lets old pickles open)
from tagloss._errors import (
    ApproximationWarning,
    BoundaryWarning,
    FormulaError,
    IdentifiabilityError,
    RecordError,
    RecordWarning,
    TagLossError,
)
from tagloss._version import __version__

if TYPE_CHECKING:
    from tagloss import assumptions, classical, datasets, export, planning, records
    from tagloss._analysis.analysis import Analysis, analyse
    from tagloss._comparison import average_retention, compare, fit_submodels
    from tagloss._files.inp import read_inp
    from tagloss._files.reading import read_records, read_table
    from tagloss._models.annual import AnnualRetention
    from tagloss._models.conditional import DoubleTagConditional
    from tagloss._models.grouped import WetherallGrouped
    from tagloss._models.hazard import CovariateHazard
    from tagloss._models.histories import CaptureHistory
    from tagloss._models.mortality import ExactTimeMortality
    from tagloss._models.simultaneous import SimultaneousRelease
    from tagloss._output.plots import (
        plot_detection,
        plot_fit,
        plot_hazard,
        plot_log_retention,
        plot_loss,
        plot_profile,
        plot_random_effects,
        plot_retention,
        plot_survival,
    )
    from tagloss._output.report.writing import report
    from tagloss._results.histories import CaptureHistoryResults
    from tagloss._results.posterior import Posterior
    from tagloss._results.results import TagLossResults
    from tagloss._results.saving import load
    from tagloss._retention.curves import Curve
    from tagloss._retention.named_curves import Piecewise

__all__ = [
    "Analysis",
    "AnnualRetention",
    "ApproximationWarning",
    "BoundaryWarning",
    "CaptureHistory",
    "CaptureHistoryResults",
    "CovariateHazard",
    "Curve",
    "DoubleTagConditional",
    "ExactTimeMortality",
    "FormulaError",
    "IdentifiabilityError",
    "Piecewise",
    "Posterior",
    "RecordError",
    "RecordWarning",
    "SimultaneousRelease",
    "TagLossError",
    "TagLossResults",
    "WetherallGrouped",
    "__version__",
    "analyse",
    "assumptions",
    "average_retention",
    "classical",
    "compare",
    "datasets",
    "export",
    "fit_submodels",
    "load",
    "planning",
    "plot_detection",
    "plot_fit",
    "plot_hazard",
    "plot_log_retention",
    "plot_loss",
    "plot_profile",
    "plot_random_effects",
    "plot_retention",
    "plot_survival",
    "read_inp",
    "read_records",
    "read_table",
    "records",
    "report",
]

# Everything is imported on first use, so that reading a file does not wait for statsmodels.
_SUBMODULES = ("assumptions", "classical", "datasets", "export", "formula", "planning", "records")
_HOMES = {
    "_analysis.analysis": ["Analysis", "analyse"],
    "_comparison": ["average_retention", "compare", "fit_submodels"],
    "_files.inp": ["read_inp"],
    "_files.reading": ["read_records", "read_table"],
    "_models.annual": ["AnnualRetention"],
    "_models.conditional": ["DoubleTagConditional"],
    "_models.grouped": ["WetherallGrouped"],
    "_models.hazard": ["CovariateHazard"],
    "_models.histories": ["CaptureHistory"],
    "_models.mortality": ["ExactTimeMortality"],
    "_models.simultaneous": ["SimultaneousRelease"],
    "_output.plots": [name for name in __all__ if name.startswith("plot_")],
    "_output.report.writing": ["report"],
    "_results.posterior": ["Posterior"],
    "_results.histories": ["CaptureHistoryResults"],
    "_results.results": ["TagLossResults"],
    "_results.saving": ["load"],
    "_retention.curves": ["Curve"],
    "_retention.named_curves": ["Piecewise"],
}

_reticulate.register_conversions()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"tagloss.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"tagloss.{home}"), name)
    raise AttributeError(f"module 'tagloss' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


def _restore(saved: dict[str, Any]) -> object:
    """Rebuild a saved model or fit. Saved files name this function, so it must never move."""
    return importlib.import_module("tagloss._storage.persistence").restore(saved)
