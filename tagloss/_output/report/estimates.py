"""A fit's rates, with their meanings and units."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from tagloss._design.parameters import Key
from tagloss._markup import Table, format_settings
from tagloss._output.report.study import Study
from tagloss._retention.named_curves import Exponential, Piecewise

_MEANINGS = {
    "shed": "shedding rate",
    "retain": "share kept at tagging",
    "annual": "yearly retention",
    "shape": "shape of the curve",
    "fraction": "share that can be shed",
    "frailty": "variance of frailty",
}
_STATES = {"alone": "tag on its own", "double": "double-tagged"}


def in_plain_words(frame: pd.DataFrame, headings: Mapping[str, str]) -> pd.DataFrame:
    """Give columns their `headings`, and write flags as yes and no."""
    shown = frame.copy()
    for name in frame:
        if name in _STATES or frame[name].dtype == bool:
            shown[name] = frame[name].map(
                lambda x: "" if pd.isna(x) else {0: "no", 1: "yes"}.get(x, x)
            )
    return shown.rename(columns={**_STATES, **headings})


def number(value: float) -> str:
    """Write a value to three digits, or to more where those would round it to 1."""
    if not np.isfinite(value):
        return "undetermined" if np.isnan(value) else "-" * int(value < 0) + "infinite"
    if value in (0, 1) or 100 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.5f}" if 0.9995 <= value < 0.999995 else f"{value:#.3g}"


def interval(row: pd.Series) -> str:
    """Write a row's limits; nothing if it has none, or if the value was not estimated."""
    lower, upper = row["lower"], row["upper"]
    if lower == upper or (np.isnan(lower) and np.isnan(upper)):
        return ""
    return f"{number(lower)} to {number(upper)}".replace("infinite", "infinity")


class Rates:
    """The rows of ``rates``. A rate that is a smooth function of age is left to the hazard."""

    def __init__(self, study: Study) -> None:
        self._study, self._account = study, study.account
        self._parameters, rates = study.setup.spec.parameters, study.account.rates
        self._table = rates.reset_index(drop=True)
        self.ageing: list[str] = []
        if "time" in rates:
            sheds = self._table.iloc[:, 0].map(self._parameter) == "shed"
            at_mean = (self._table["time"] == study.setup.totals.mean_time) & sheds
            self.ageing = list(self._table.iloc[:, 0][at_mean].unique())
            self._table = self._table[~at_mean]
        covariates = self._table.iloc[:, 1:-5].drop(columns="tag", errors="ignore")
        headings = {
            **study.headings,
            "time": self._account.unit.heading("tag age"),
            "age": "year of tag age" if study.setup.spec.clock == "age" else "age",
        }
        self._covariates = in_plain_words(covariates.dropna(axis=1, how="all"), headings)

    def __len__(self) -> int:
        return len(self._table)

    def _formula(self, name: str) -> str:
        """Return the formula behind a name, which may end in a tag type that shares it."""
        formulas = self._study.setup.spec.designs
        return max((each for each in formulas if f"{name}_".startswith(f"{each}_")), key=len)

    def _parameter(self, name: str) -> str:
        return self._parameters.parameter_of(self._formula(name))

    def _unit(self, name: str) -> str:
        return self._account.unit.per * self._parameters.meaning_of(self._formula(name)).per_time

    def _meaning(self, name: str) -> str:
        parameters, parameter = self._parameters, self._parameter(name)
        curves = [parameters.curves.get(str(tag)) for _, tag in self._keys(name)]
        if parameter in parameters.random.values():
            return "standard deviation"
        if parameter == "retain" and self._study.setup.totals.timeless:
            return "retention over the period"
        if parameter == "shed" and not all(isinstance(x, Exponential) for x in curves):
            stepped = all(isinstance(x, Piecewise) for x in curves)
            return "first shedding rate" if stepped else "scale of the curve"
        if re.fullmatch(r"ratio\d+", parameter):
            return "ratio of shedding rates"
        return {**_MEANINGS, **self._study.meanings}.get(parameter, "")

    def _keys(self, name: str) -> list[Key]:
        keys = self._parameters.keys_of(self._formula(name))
        return [key for key in keys if name == f"{key[0]}_{key[1]}"] or keys

    def table(self) -> Table:
        """Return a row for each rate."""
        account, rows = self._account, []
        labels = Table.from_frame(self._covariates)
        for place, (_, rate) in enumerate(self._table.iterrows()):
            name, edge = rate.iloc[0], rate["at_boundary"] and not np.isnan(rate["estimate"])
            what = ", ".join(filter(None, [self._meaning(name), self._unit(name)]))
            error = "boundary" if edge else "" if np.isnan(rate["se"]) else number(rate["se"])
            first = [
                f"{name}: {what}" if what else name,
                *(labels.rows[place] if labels.rows else ()),
            ]
            rows.append([*first, number(rate["estimate"]), error, interval(rate)])
        first = ["parameter", *labels.header]
        header = [*first, account.estimate, account.spread, f"{account.options.level} interval"]
        return Table(header, rows, "Parameters", len(first))

    def cells(self) -> Iterator[tuple[str, str]]:
        """Yield a label for each rate, and its estimate with its standard error."""
        for name in self.ageing:
            yield f"{name} ({self._unit(name)})", "changes with age"
        for row, (_, rate) in enumerate(self._table.iterrows()):
            name, estimate, error = rate.iloc[0], rate["estimate"], rate["se"]
            if np.isnan(estimate):
                cell = "undetermined"
            elif rate["at_boundary"]:
                cell = f"{number(estimate)} (boundary)"
            elif 1e-6 < error < 1e4:
                # Two significant digits of the standard error.
                digits = max(1 - int(np.floor(np.log10(error))), 0)
                cell = f"{estimate:.{digits}f} ({error:.{digits}f})"
            else:
                cell = f"{estimate:.3g}" + ("" if np.isnan(error) else f" ({error:.2g})")
            where = format_settings(self._covariates.iloc[[row]].replace("", None))
            about = "; ".join(filter(None, [self._unit(name), where]))
            yield f"{name} ({about})" if about else name, cell
