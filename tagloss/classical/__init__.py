"""The closed-form and regression estimators of Wetherall (1982), and corrections for tag loss."""

from tagloss.classical._closed_form import (
    closed_form_rates,
    concurrent_shedding_ratio,
    interval_retention,
    shedding_ratio,
    single_period,
)
from tagloss.classical._corrections import correct_returns, correct_survival
from tagloss.classical._mortality import mortality_regression
from tagloss.classical._records import tabulate
from tagloss.classical._regression import cohort_linear_model, combine_cohorts, shedding_regression
from tagloss.classical._results import RegressionResults

__all__ = [
    "RegressionResults",
    "closed_form_rates",
    "cohort_linear_model",
    "combine_cohorts",
    "concurrent_shedding_ratio",
    "correct_returns",
    "correct_survival",
    "interval_retention",
    "mortality_regression",
    "shedding_ratio",
    "shedding_regression",
    "single_period",
    "tabulate",
]
