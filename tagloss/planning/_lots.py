"""The lots of animals to be released, and how soon their animals are caught."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._errors import RecordError, TagLossError, listing
from tagloss._labels import Combination, Notation
from tagloss._numerics.quadrature import Rule
from tagloss._recaptures.releases import Releases, ReleaseTable, Strata

_RANGES = {
    "fishing": ("a rate above 0", lambda x: (x > 0) & (x < np.inf)),
    "natural": ("a rate of 0 or more", lambda x: (x >= 0) & (x < np.inf)),
    "duration": ("a time above 0", lambda x: x > 0),
    "reporting": ("a probability above 0", lambda x: (x > 0) & (x <= 1)),
}
RESERVED = ("released", "recaptured", "time", "count", "entry", "permanent", "simulated")
# After this many mean lifetimes, one animal in 10^13 is left.
_LIFETIMES = 30.0


@dataclass(frozen=True)
class Lots:
    """Animals tagged alike in one stratum make a lot.

    `tags`, `stratum` and `count` have an entry for each lot. `columns`, the caller's, and
    `fishery`, the four guesses of `_RANGES`, have a row for each stratum.
    """

    notation: Notation
    strata: list[str]
    columns: pd.DataFrame
    fishery: pd.DataFrame
    tags: list[Combination]
    stratum: Array
    count: Array

    @property
    def labels(self) -> Array:
        """Each lot's label."""
        return np.array([self.notation.format(tags) for tags in self.tags], dtype=object)

    def table(self, count: Array) -> pd.DataFrame:
        """Return numbers for each lot as a table for ``releases=``."""
        table = self.columns.iloc[self.stratum].reset_index(drop=True)
        return table.assign(released=list(self.labels), count=np.asarray(count, dtype=np.int64))

    def crossed(self, combinations: Iterable[Combination]) -> Lots:
        """Return an empty lot of each combination in each stratum."""
        tags, size = list(combinations), len(self.columns)
        stratum = np.repeat(np.arange(size), len(tags))
        return replace(self, tags=tags * size, stratum=stratum, count=np.zeros(len(stratum)))

    def capture_nodes(self, stratum: int, breaks: Sequence[float]) -> tuple[Array, Array]:
        """Return tag ages, and the chance of a reported capture that each one stands for."""
        fishing, natural, duration, reporting = self.fishery.iloc[stratum]
        total = fishing + natural
        end = min(duration, _LIFETIMES / total)
        inner = sorted({point for point in (*breaks, 4 / total) if point < end})
        times, weights = Rule(2, tuple(inner)).place(np.array(0.0), np.array(end))
        return times, reporting * fishing * np.exp(-total * times) * weights

    def draw_captures(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the lot and the tag age of each animal that is caught, reported or not."""
        fishing, natural, duration, _ = self.fishery.to_numpy()[self.stratum].T
        total = fishing + natural
        dead = -np.expm1(-total * duration)
        caught = rng.binomial(self.count.astype(np.int64), fishing / total * dead)
        lot = np.repeat(np.arange(len(caught)), caught)
        return lot, -np.log1p(-rng.random(len(lot)) * dead[lot]) / total[lot]


def read_lots(releases: ReleaseTable, strata: Strata, fishery: Mapping[str, Any]) -> Lots:
    """Check the planned releases. Each value of `fishery` is a number or a column's name."""
    checked = Releases(releases, strata)
    if taken := [name for name in checked.strata if _columns.plain_name(name) in RESERVED]:
        raise RecordError(f"strata= names {listing(taken)}, a column of the records. Rename it.")
    if not isinstance(releases, pd.DataFrame):
        releases = pd.DataFrame(list(releases.items()), columns=["released", "count"])
    counts = _columns.read_counts(_columns.get_column(releases, "count", "releases"))
    if not counts.any():
        raise RecordError("releases= holds no animals. Give the numbers that you plan to release.")
    (codes,), labels, notation = _columns.read_labels([checked.labels])
    empty = np.array([not labels[code] for code in codes])
    _columns.check_rows(checked.labels, empty, "no tags", "Drop them from releases=.")
    named = [*checked.strata, *(value for value in fishery.values() if isinstance(value, str))]
    columns = pd.DataFrame(
        {name: _columns.get_column(releases, name, "releases").array for name in named},
        index=range(len(releases)),
    )
    keys = [_columns.read_covariate(columns[name]) for name in checked.strata]
    stratum, heads = _columns.group_codes(keys, len(counts))
    rates = pd.DataFrame({name: _read_rate(name, fishery[name], columns) for name in _RANGES})
    varying = (rates.to_numpy() != rates.to_numpy()[heads[stratum]]).any(axis=0)
    if varying.any():
        raise RecordError(
            f"{listing(rates.columns[varying])} must be the same for all animals of a stratum, "
            "since they are compared with each other. Name the column in strata= too."
        )
    lot, pairs = pd.factorize(stratum * len(labels) + codes)
    return Lots(
        notation,
        checked.strata,
        columns.iloc[heads].reset_index(drop=True),
        rates.iloc[heads].reset_index(drop=True),
        [labels[code] for code in pairs % len(labels)],
        pairs // len(labels),
        np.bincount(lot, counts),
    )


def _read_rate(name: str, value: Any, columns: pd.DataFrame) -> Array:
    meaning, allowed = _RANGES[name]
    if isinstance(value, str):
        values = _columns.read_numbers(columns[value])
    else:
        values = np.full(len(columns), value if isinstance(value, Real) else np.nan, dtype=float)
    if not allowed(values).all():
        raise TagLossError(
            f"{name}={value!r} must be {meaning}, or name a column of releases= that holds one."
        )
    return values
