"""Moved."""

from types import SimpleNamespace
from typing import Any

from tagloss._design import fit_checks
from tagloss._design.fit_checks import GoodnessOfFit, read_c_hat  # noqa: F401  # forwarding


def goodness_of_fit(setup: Any, maximum: Any, bins: Any, by: Any, nrep: int, **running: Any) -> Any:
    """Forward."""
    table = setup.fit_table("A test of fit", bins, by)
    return fit_checks.goodness_of_fit(table, maximum, nrep, **running)


def assess(frame: Any, df: int, expected: Any, *args: Any, **running: Any) -> Any:
    """Forward."""
    likelihood, maximum, counter, nrep = args
    table: Any = SimpleNamespace(
        likelihood=likelihood,
        counter=counter,
        frame=lambda *_: frame,
        coefficients_spent=lambda _: len(frame) - expected.shape[1] - df,
    )
    return fit_checks.goodness_of_fit(table, maximum, nrep, **running)
