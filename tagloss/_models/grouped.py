"""Returns that are counted by interval of time, in a wide table."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.model_data import Description, WideTable
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.trials import GivenTrials
from tagloss._errors import RecordError, RecordWarning, TagLossError, check_choice, listing, warn
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._models.arguments import (
    Designs,
    Scope,
    Subset,
    read_arguments,
    select,
)
from tagloss._models.base import Parts, TagLossModel
from tagloss._models.docstrings import documented
from tagloss._models.from_formula import dropping, refuse_keywords
from tagloss._numerics import jet
from tagloss._recaptures.building import Cells
from tagloss._tables import columns as _columns
from tagloss._tables.checked_records import informative
from tagloss._tables.labels import Notation, contains
from tagloss._types import Column, ColumnName, Table

_TIME = "Each interval's midpoint, in place of `interval`."
_RELEASED = "The tags at release; by default the fullest of the outcomes."


@dataclass(frozen=True, kw_only=True)
class _GroupedDescription(Description):
    outcomes: dict[str, ColumnName]
    interval: list[ColumnName]
    within: str

    @property
    def methods(self) -> str:
        within = (
            "averaged over the interval" if self.within == "average" else "taken at its midpoint"
        )
        return (
            "Each interval's returns were multinomial given their total (Wetherall 1982), with "
            f"retention {within}."
        )

    @property
    def wide(self) -> WideTable:
        return WideTable(self.outcomes, self.interval, self.within == "average")


@documented(
    endog=("DataFrame or 2-d array", "Returns, with a row an interval and a column an outcome."),
    released=("str or array_like of str, optional", _RELEASED),
    time=("array_like, optional", _TIME),
)
class WetherallGrouped(TagLossModel):
    """Tag shedding from returns counted by interval, for like or unlike tags (Wetherall 1982).

    {parameters}

    Notes
    -----
    Each interval's returns are multinomial, given their total (Wetherall's eq. 14). A possible
    outcome without a column counts as 0, with a warning. ``within="average"`` averages each
    outcome's weight over the interval, which takes the number of animals alive and the effort as
    constant within it.
    ``fit(method="irls")`` is Wetherall's iteratively reweighted Gauss-Newton algorithm.

    References
    ----------
    Wetherall, J. A. (1982). Analysis of double-tagging experiments. Fishery Bulletin 80: 687-701.

    Examples
    --------
    >>> made_up = pd.DataFrame({"time": [0.5, 1.5, 3], "both": [80, 41, 18], "one": [12, 19, 21]})
    >>> res = tlf.grouped("shed ~ 1", made_up, outcomes={"AA": "both", "A": "one"}).fit()
    >>> res.rates()
    """

    _parts = Parts(_GroupedDescription)

    def __init__(
        self,
        endog: pd.DataFrame | Array | Sequence[Sequence[float]],
        exog: Designs = None,
        *,
        outcomes: Sequence[str] | None = None,
        released: str | Column | None = None,
        time: Column | None = None,
        interval: Sequence[Column] | None = None,
        within: str = "midpoint",
        entry: float | Column | None = None,
        permanent: bool | Column = False,
        formula: Formulas = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
    ) -> None:
        table = pd.DataFrame(endog)
        labels = list(table.columns if outcomes is None else outcomes)
        fullest = _check_outcomes(labels, table.shape[1])
        if released is None:
            if fullest is None:
                raise RecordError(
                    f"Give released=: no one label contains all of {listing(labels)}."
                )
            released = fullest
        by_interval = {"released": released, "permanent": permanent, "entry": entry}
        roles = _as_records(table, labels, by_interval | _times(time, interval, within))
        given = read_arguments(
            roles, exog, formula, fixed, missing, capture(eval_env), wide=table.index, trials=trials
        )
        rows = given.records.rows
        if rows.earliest is not None:
            fix = "Both are tag ages, counted from the first tagging."
            model_data = "an entry after the start of the interval"
            given.records.check(rows.entry > rows.earliest, "entry", model_data, fix)
        recaptures = given.model_data(informative(given.records), curve)
        _warn_of_absent_outcomes(recaptures.cells, labels)
        self._start(
            recaptures,
            trials=trials,
            outcomes=dict(zip(labels, table.columns.tolist(), strict=True)),
            interval=_names_of_ends(interval),
            within=within,
        )

    @classmethod
    @documented(
        released=("str, optional", f"{_RELEASED} A label or a column."),
        time=("str, optional", "The column of midpoints; ``time`` unless `interval` is given."),
    )
    def from_formula(
        cls,
        formula: Formulas,
        data: Table,
        subset: Subset = None,
        drop_cols: Collection[str] | None = None,
        *,
        outcomes: Mapping[str, str],
        released: str | None = None,
        time: str | None = None,
        interval: Sequence[str] | None = None,
        within: str = "midpoint",
        entry: str | None = None,
        permanent: bool | str | None = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        missing: str = "drop",
        eval_env: Scope = 0,
        **keywords: object,
    ) -> WetherallGrouped:
        """Build the grouped model from formulas and a wide table of counts.

        {parameters}

        Returns
        -------
        WetherallGrouped
        """
        why = "its rows are counts and not animals, so use tlf.conditional"
        refuse_keywords(cls, keywords, exact=why, animal=why)
        data = select(data, subset)
        counts = outcome_columns(data, outcomes)
        roles = _columns.role_columns(data, released=released, permanent=permanent)
        if time is not None or interval is None:
            roles["time"] = _columns.get_column(data, time or "time", "time", "interval")
        if interval is not None:
            roles["interval"] = [_columns.get_column(data, end, "interval") for end in interval]
        entries = _columns.find_role(data, "entry", entry)
        # Unless it is asked for, a column called entry that is an interval's start is only that.
        ends = [column.name for column in roles.get("interval", ())]
        if entries is not None and (entry is not None or entries.name not in ends):
            roles["entry"] = entries
        if trials is not None:
            # Otherwise the constructor of a subclass need not know of it.
            keywords["trials"] = trials
        return dropping(cls, drop_cols)(
            counts,
            data,
            outcomes=list(outcomes),
            **roles,
            within=within,
            formula=formula or "",
            curve=curve,
            fixed=fixed,
            missing=missing,
            eval_env=capture(eval_env),
            **keywords,
        )


def _as_records(
    table: pd.DataFrame, labels: list[str], by_interval: Mapping[str, Any]
) -> dict[str, object]:
    """Return the roles with a record for each outcome of each interval."""
    position = np.repeat(np.arange(len(table)), len(labels))
    counts = np.column_stack([_columns.read_counts(column) for _, column in table.items()])
    roles: dict[str, object] = {
        "recaptured": np.tile(np.array(labels, dtype=object), len(table)),
        "count": pd.Series(counts.ravel(), table.index[position], name="the counts"),
    }
    for role, values in by_interval.items():
        if np.ndim(values) == 0:
            roles[role] = values
        elif len(values) == len(table):
            column = values if isinstance(values, pd.Series) else pd.Series(values, name=role)
            roles[role] = column.set_axis(table.index).iloc[position]
        else:
            raise RecordError(f"{role} needs one value for each of the {len(table)} intervals.")
    return roles


def _names_of_ends(interval: Sequence[Column] | None) -> list[ColumnName]:
    if interval is None:
        return []
    names = [getattr(column, "name", None) for column in interval]
    return names if any(names) else ["from", "to"]


def outcome_columns(data: pd.DataFrame, outcomes: Mapping[str, str]) -> pd.DataFrame:
    """Return the columns of counts that `outcomes` names."""
    if not isinstance(outcomes, Mapping) or len(set(outcomes.values())) < max(len(outcomes), 1):
        raise RecordError(
            "outcomes= maps each label to its own column of counts: {'AA': 'both', 'A': 'one'}; "
            "in R, list(AA = 'both', A = 'one')."
        )
    return data[[_columns.get_column(data, name, "outcomes").name for name in outcomes.values()]]


def _check_outcomes(labels: list[str], columns: int) -> str | None:
    """Return the label that contains all the others, if there is one."""
    if len(labels) != columns or not all(isinstance(label, str) for label in labels):
        raise RecordError("Give outcomes=, a label for each column of counts, as in ['AA', 'A'].")
    parsed = list(map(Notation.detect(labels).parse, labels))
    if len(set(parsed)) < max(len(parsed), 2):
        raise RecordError(f"The outcomes {listing(labels)} must be two or more different labels.")
    fullest = max(parsed, key=len)
    if all(contains(fullest, tags) for tags in parsed):
        return labels[parsed.index(fullest)]
    return None


def _warn_of_absent_outcomes(cells: Cells, labels: list[str]) -> None:
    notation = cells.records.notation
    logs = cells.likelihood.log_probabilities(cells.starts[0])
    possible = set()
    for block, rows in cells.likelihood.spans():
        for cell, (_, kept) in enumerate(block.cells):
            if logs[cell, rows].max() > jet.IMPOSSIBLE:
                possible.add(kept)
    absent = possible - {notation.parse(label) for label in labels}
    if absent:
        warn(
            f"outcomes= has no column for {listing(map(notation.format, sorted(absent)))}, so the "
            "fit takes it that no such animal came back. If that is so, add a column of zeros.",
            RecordWarning,
        )


def _times(time: Column | None, interval: Sequence[Column] | None, within: str) -> dict[str, Any]:
    check_choice("within", within, ("midpoint", "average"))
    if (time is None) == (interval is None) or (interval is not None and len(interval) != 2):
        raise TagLossError("Give either time=, the midpoints, or interval=(start, end).")
    if interval is not None:
        start, end = interval
        return _columns.read_interval(pd.Series(start), pd.Series(end), average=within == "average")
    if within == "average":
        raise TagLossError('within="average" needs interval=(start, end) in place of time=.')
    return {"time": time}
