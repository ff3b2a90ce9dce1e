"""Where a table begins among a file's rows, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from tagloss._columns import plain_name
from tagloss._errors import RecordError, RecordWarning, listing, warn
from tagloss._files.delimited import Row
from tagloss._files.values import is_missing, tidy

_FIGURE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,:/ eET+-]*")


def find_table(
    top: list[Row], names: Sequence[str] | None, header: int | None, *, spaced: bool
) -> tuple[list[str], int]:
    """Return the names of the columns, blank where there is none, and the first line of data.

    `top` holds the first rows that are not blank. In a `spaced` file a title is cut into cells too.
    """
    top = [Row(row.line, [tidy(cell) for cell in row.cells]) for row in top]
    if names is not None and (isinstance(names, str) or not len(names)):
        raise RecordError("names= takes a list with a name for each column.")
    if header is not None:
        chosen = next((row for row in top if row.line == header), None)
        if chosen is None or isinstance(header, bool):
            raise RecordError(
                f"header={header!r} must be the number of the line that holds the column names, "
                "counting from 1. A file without one takes names=."
            )
    elif names is not None:
        return _checked(names), _first_line(top, _checked(names))
    else:
        chosen = _header(top, spaced)
    if names is None:
        names = [""] * (spaced and _has_row_names(top, chosen)) + chosen.cells
    return _checked(names), chosen.line + 1


def _has_row_names(top: list[Row], header: Row) -> bool:
    """Recognise R's write.table, which leaves out the cell above its row numbers."""
    below = [row.cells for row in top if row.line > header.line]
    longer = all(len(cells) == len(header.cells) + 1 and cells[0].isdigit() for cells in below)
    return longer and [cells[0] for cells in below[:2]] == ["1", "2"]


def _checked(names: Sequence[str]) -> list[str]:
    plain = [plain_name(name) for name in names]
    if repeated := [name for name, n in Counter(plain).items() if name and n > 1]:
        raise RecordError(
            f"More than one column is named {listing(map(repr, repeated))}, when case and spaces "
            "are ignored. Rename them, or replace the header with names= and header=."
        )
    return plain


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


class _Profile:
    """What the lower rows of a table look like, to tell data from the lines above it."""

    def __init__(self, top: list[Row]) -> None:
        self._top = top
        lower = top[len(top) // 2 :]
        self.filled = Counter(map(_filled, lower)).most_common(1)[0][0]
        self.width = Counter(len(row.cells) for row in lower).most_common(1)[0][0]
        votes: Counter[int] = Counter()
        for row in lower:
            for place, cell in enumerate(row.cells):
                if not is_missing(cell):
                    votes[place] += 1 if _FIGURE.fullmatch(cell) else -1
        self._figures = {place for place, vote in votes.items() if vote > 0}

    def _present(self, row: Row) -> list[tuple[int, str]]:
        return [(place, cell) for place, cell in enumerate(row.cells) if not is_missing(cell)]

    def has_figures(self, row: Row) -> bool:
        """Say whether a row has a number or a date where the data have them."""
        return any(k in self._figures and _FIGURE.fullmatch(cell) for k, cell in self._present(row))

    def names(self, row: Row) -> int:
        """Count a row's words where the data have numbers or dates."""
        cells = self._present(row)
        return sum(k in self._figures and not _FIGURE.fullmatch(cell) for k, cell in cells)

    def recurs(self, row: Row) -> int:
        """Count a row's words that come again in their column."""
        words = {(k, cell) for k, cell in self._present(row) if not _FIGURE.fullmatch(cell)}
        below = (other for other in self._top if other.line > row.line and other.cells != row.cells)
        return len({word for other in below for word in words.intersection(enumerate(other.cells))})

    def is_data(self, row: Row) -> bool:
        """Say whether a row is like those below it."""
        if names := self.names(row):
            return self.recurs(row) >= (1 if self.has_figures(row) else names)
        return self.has_figures(row) or (not self._figures and self.recurs(row) > 0)

    def is_header(self, row: Row) -> bool:
        """Say whether a row can only be a header."""
        return self.names(row) > 0 and not self.has_figures(row) and not self.recurs(row)


def _header(top: list[Row], spaced: bool) -> Row:
    profile = _Profile(top)
    full = (
        k for k, row in enumerate(top) if _filled(row) >= profile.filled and profile.is_data(row)
    )
    leading = top[: next(full, len(top))]
    if spaced:
        leading = [row for row in leading if len(row.cells) == profile.width] or leading[-1:]
    leading = [row for row in leading if not row.cells[0].startswith("#")] or leading
    most = max(map(_filled, leading), default=0)
    widest = [row for row in leading if _filled(row) == most]
    if not widest or profile.is_data(widest[0]) or 2 * most <= profile.filled:
        first = top[len(leading)] if len(leading) < len(top) else top[0]
        raise RecordError(
            f"The file seems to have no header: line {first.line} holds {listing(first.cells, 8)}. "
            "Name the columns with names=, or give the header's line number with header=."
        )
    chosen = [widest[0], *filter(profile.is_header, widest)][-1]
    if chosen is not widest[0] and most > 1:
        warn(
            f"Took line {chosen.line} as the header and line {widest[0].line} as a title. If that "
            "is wrong, give the header's line number with header=.",
            RecordWarning,
        )
    return chosen


def _first_line(top: list[Row], names: list[str]) -> int:
    """Return the first line of data in a file whose columns the caller has named."""
    profile = _Profile(top)
    for row in top:
        if [plain_name(cell) for cell in row.cells] == names:
            return row.line + 1
        if not profile.is_data(row) and _filled(row) != len(names) and not profile.recurs(row):
            if _filled(row) > 1 and len(row.cells) == len(names):
                warn(f"Took line {row.line} as a title, and skipped it.", RecordWarning)
            continue
        if profile.is_header(row):
            raise RecordError(
                f"names= is for a file with no header, but line {row.line} looks like one: "
                f"{listing(row.cells, 8)}. To replace it, pass header={row.line} as well."
            )
        return row.line
    return top[0].line
