"""A report's tables of estimates: the parameters, and the quantities derived from them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagloss._errors import TagLossError
from tagloss._markup import Table, format_settings, without_rounding_error
from tagloss._output.conversion import formula_of, unit_of_formula
from tagloss._output.report.digits import format_interval, format_number, format_to_error
from tagloss._output.report.document import Paragraph, Part
from tagloss._output.report.fits import ReportedFit
from tagloss._retention.curves import ExactCurve

_MEANINGS = {
    "shed": "shedding rate",
    "retain": "share kept at tagging",
    "annual": "yearly retention",
    "shape": "shape of the curve",
    "fraction": "share that can be shed",
}
# The digits of a smaller standard error say nothing.
_NO_ERROR = 1e-7
_WITHOUT_ARTICLE = re.compile("^survival|mortality$")
_STATES = {"alone": "tag on its own", "double": "double-tagged"}


@dataclass(frozen=True)
class DerivedQuantity:
    """A quantity for the result of every fit that has a retention curve.

    Attributes
    ----------
    method : str
        A method of fits and posteriors that needs no argument but ``alpha`` and ``method``, and
        returns columns of labels followed by ``estimate``, ``se``, ``lower`` and ``upper``.
    title : str
        The title of its table.
    time_power : {1, 0, -1}
        1 for a time, -1 for a rate, and 0 for a number without a unit.
    """

    method: str
    title: str
    time_power: int = 0


# To report a quantity, list it here: DerivedQuantity("median_life", "Median life of a tag", 1).
DERIVED_QUANTITIES: list[DerivedQuantity] = []


def in_plain_words(frame: pd.DataFrame, headings: Mapping[str, str]) -> pd.DataFrame:
    """Give columns their `headings`, and write flags as yes and no."""
    shown = frame.copy()
    for name in frame:
        if name in _STATES or frame[name].dtype == bool:
            shown[name] = frame[name].map(_yes_or_no)
        elif frame[name].dtype.kind in "fO":
            shown[name] = pd.Series(map(_plain_label, frame[name]), frame.index, object)
    return shown.rename(columns={**_STATES, **headings})


def _plain_label(value: object) -> object:
    """Write a covariate's value to four digits, and never with an exponent."""
    if not isinstance(value, float) or not 0 < abs(value) < 100:
        return value
    number = without_rounding_error(value)
    return np.format_float_positional(number, 4, fractional=False, trim="-")


def _yes_or_no(flag: object) -> object:
    if pd.isna(flag):
        return ""
    words: dict[object, str] = {0: "no", 1: "yes"}
    return words.get(flag, flag)


def estimate_table(
    reported: ReportedFit, labels: pd.DataFrame, estimates: pd.DataFrame, title: str
) -> Table:
    """Set each row's labels before its estimate, spread and interval."""
    written = Table.from_frame(labels)
    rows = []
    for cells, (_, row) in zip(written.rows, estimates.iterrows(), strict=True):
        if row.get("at_boundary") and not np.isnan(row["estimate"]):
            spread = "boundary"
        elif np.isnan(row["se"]):
            spread = ""
        else:
            spread = format_number(row["se"])
        rows.append([*cells, format_number(row["estimate"]), spread, format_interval(row)])
    interval = f"{reported.options.level} interval"
    header = [*written.header, reported.estimate_heading, reported.spread_heading, interval]
    return Table(header, rows, title, labels=len(written.header))


def derived_tables(reported: ReportedFit) -> Iterator[Part]:
    """Yield a table for each of `DERIVED_QUANTITIES`, in the report's unit."""
    options = reported.options
    unit = reported.unit
    for quantity in DERIVED_QUANTITIES:
        if quantity.time_power and reported.setup.totals.timeless:
            continue
        estimate = getattr(reported.fit, quantity.method)
        try:
            table = estimate(alpha=options.alpha, method=options.method)
        except TagLossError as error:
            yield Paragraph(f"{quantity.title} cannot be shown. {error}")
            continue
        table[["estimate", "se", "lower", "upper"]] /= unit.length**quantity.time_power
        title = quantity.title
        if quantity.time_power == 1:
            title = unit.heading(title)
        elif quantity.time_power == -1:
            title += f" ({unit.per})"
        labels = in_plain_words(table.iloc[:, : table.columns.get_loc("estimate")], {})
        yield estimate_table(reported, labels, table, title)


class Rates:
    """The rows of ``rates``. A shedding rate that is a smooth function of age has none here.

    `headings` and `meanings` put into words the columns and parameters of the kind of data.
    """

    def __init__(
        self, reported: ReportedFit, headings: Mapping[str, str], meanings: Mapping[str, str]
    ) -> None:
        self._reported = reported
        self._setup = reported.setup
        self._parameters = reported.setup.spec.parameters
        self._meanings = {**_MEANINGS, **meanings}
        unit = reported.unit

        rates = reported.rates.reset_index(drop=True)
        # One value at the mean time would mislead, so the table of the hazard stands for these.
        self._ageing: list[str] = []
        if "time" in rates:
            shedding = rates["parameter"].map(self._parameter) == "shed"
            at_mean_time = shedding & (rates["time"] == self._setup.totals.mean_time / unit.length)
            self._ageing = list(rates["parameter"][at_mean_time].unique())
            rates = rates[~at_mean_time]
        self._rates = rates

        covariates = rates.iloc[:, 1 : rates.columns.get_loc("estimate")]
        covariates = covariates.drop(columns="tag", errors="ignore").dropna(axis=1, how="all")
        headings = {**headings, "time": unit.heading("tag age")}
        if self._setup.spec.clock == "age":
            headings["age"] = "year of tag age"
        self._covariates = in_plain_words(covariates, headings)

    def __len__(self) -> int:
        return len(self._rates)

    def table(self) -> Table:
        """Return a row for each rate."""
        labels = self._covariates.copy()
        names = [self._described(name) for name in self._rates["parameter"]]
        labels.insert(0, "parameter", names, allow_duplicates=True)
        return estimate_table(self._reported, labels, self._rates, "Parameters")

    def comparison_cells(self) -> dict[str, str]:
        """Return each estimate with its standard error, under a label that models share."""
        cells = {f"{name} ({self._unit(name)})": "changes with age" for name in self._ageing}
        for place, (_, rate) in enumerate(self._rates.iterrows()):
            name = rate["parameter"]
            covariates = format_settings(self._covariates.iloc[[place]].replace("", None))
            details = "; ".join(text for text in (self._unit(name), covariates) if text)
            label = f"{name} ({details})" if details else name
            cells[label] = _with_standard_error(rate)
        return cells

    def noun(self, name: str) -> str:
        """Put the left side of a formula in words, as in ``the shedding rate of tag A``."""
        parameters = self._parameters
        for parameter, tag in parameters.definitions:
            if name.lower() not in (parameter.lower(), f"{parameter}_{tag}".lower()):
                continue
            declared = parameters.definitions[parameter, tag].meaning.meaning
            meaning = declared or self._meanings.get(parameter) or f"parameter {parameter}"
            if name in self._setup.spec.designs:
                meaning = self._meaning(name) or meaning
            if not _WITHOUT_ARTICLE.search(meaning):
                meaning = f"the {meaning}"
            if name.lower() == parameter.lower():
                return meaning
            label = tag if isinstance(tag, str) else parameters.notation.format(tag)
            return f"{meaning} of tag {label}"
        if name in self._meanings:
            return f"the {self._meanings[name]}"
        if name.startswith("report_"):
            return f"the relative reporting rate of tags {name.removeprefix('report_')}"
        return f"the parameter {name}"

    def _described(self, name: str) -> str:
        """Follow a name with its meaning and unit, as in ``shed: shedding rate, per year``."""
        details = ", ".join(text for text in (self._meaning(name), self._unit(name)) if text)
        return f"{name}: {details}" if details else name

    def _parameter(self, name: str) -> str:
        return self._parameters.parameter_of(formula_of(self._setup, name))

    def _unit(self, name: str) -> str:
        unit = unit_of_formula(self._setup, formula_of(self._setup, name), self._reported.unit)
        return "" if unit is None else unit.per

    def _meaning(self, name: str) -> str:
        parameter = self._parameter(name)
        if parameter in self._parameters.random.values():
            return "standard deviation"
        if parameter == "retain" and self._setup.totals.timeless:
            return "retention over the period"
        if parameter == "shed":
            curves = self._curves(name)
            if not all(curve.stepwise for curve in curves):
                return "scale of the curve"
            if not all(curve.constant_hazard for curve in curves):
                return "first shedding rate"
        if re.fullmatch(r"ratio\d+", parameter):
            return "ratio of shedding rates"
        declared = self._parameters.meaning_of(formula_of(self._setup, name)).meaning
        return declared or self._meanings.get(parameter, "")

    def _curves(self, name: str) -> list[ExactCurve]:
        """Return the curves of the tag types that a shedding rate is for."""
        keys = self._parameters.keys_of(formula_of(self._setup, name))
        named_tags = [tag for parameter, tag in keys if name == f"{parameter}_{tag}"]
        tags = named_tags or [tag for _, tag in keys]
        return [self._parameters.curves[tag] for tag in tags]


def _with_standard_error(rate: pd.Series) -> str:
    estimate = rate["estimate"]
    error = rate["se"]
    if np.isnan(estimate):
        return "undetermined"
    if rate["at_boundary"]:
        return f"{format_number(estimate)} (boundary)"
    if np.isnan(error):
        return format_number(estimate)
    if error < _NO_ERROR:
        return f"{format_number(estimate)} ({format_number(error)})"
    return f"{format_to_error(estimate, error, 2)} ({format_to_error(error, error, 2)})"
