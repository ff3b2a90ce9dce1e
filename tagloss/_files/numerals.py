"""Numbers written with either decimal mark, and with or without thousands marks."""

from __future__ import annotations

import re
from typing import NamedTuple

_GROUPS = r"[1-9]\d{{0,2}}(?:[{marks} '\u2019]\d{{3}})+"
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|{_GROUPS.format(marks=other)})(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({mark: ".", **dict.fromkeys(other + " '\u2019")})
    for mark, other in (".,", ",.")
}


class Readings(NamedTuple):
    """A cell's value under each decimal mark, or None where it is not a number."""

    point: float | None
    comma: float | None

    @property
    def mark(self) -> str | None:
        """The decimal mark, if only one gives a number."""
        if (self.point is None) == (self.comma is None):
            return None
        return "." if self.comma is None else ","

    @property
    def ambiguous(self) -> bool:
        """Whether the marks give two numbers, as they do for 1,234."""
        return self.point != self.comma and self.mark is None

    def value(self, mark: str | None) -> float | None:
        """Return the only reading, or else the one under `mark`."""
        return self.comma if (self.mark or mark) == "," else self.point


def readings(cell: str) -> Readings:
    """Read a cell in both ways."""
    cell = cell.replace("\u2212", "-")
    return Readings(_read(cell, "."), _read(cell, ","))


def _read(cell: str, mark: str) -> float | None:
    return float(cell.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else None
