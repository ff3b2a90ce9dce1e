"""Where a table begins among a file's rows, and what its columns are called."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence

from tagloss._errors import RecordError, RecordWarning, warn
from tagloss._files.cells import IDENTIFIER_NAME, Row, is_missing, tidy
from tagloss._files.dates import is_numbered_date, is_written_date
from tagloss._files.text import ZERO_STAND_IN
from tagloss._tables.columns import plain_name

_FIGURE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,:/ eET+-]*")
_YEAR = re.compile(r"(19|20)\d\d")
# Headings such as 2001/02, 2001-06 and 4/28.
_PART_OF_DATE = re.compile(r"(19|20)\d\d[-/]\d{1,4}|\d\d?/\d\d?|\d\d?[-/](19|20)\d\d")
# Numbers further apart than this are not taken for the years of one study.
_LONGEST_GAP_IN_YEARS = 15
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mck]?[mg]|y|yrs?|[dh]|(year|month|week|day|hour|unit|gram|met(er|re))s?|[-%]"
    r"|[-/.dmy]{6,}|hh:mm(:ss)?|utc|°[cfnsew]?|deg(rees?)?[ _]?(c|north|east)?|lbs?|in|inches|ft",
    re.IGNORECASE,
)


def find_table(
    top: list[Row], names: Sequence[str] | None, header: int | None, sep: str | None, quoted: bool
) -> tuple[list[str], int]:
    """Return the names of the columns, blank where there is none, and the first line of data.

    `top` holds the first rows that are not blank. In a `quoted` file they begin with a quote.
    """
    top = [Row(row.line, [tidy(cell) for cell in row.cells]) for row in top]
    profile = _Profile(top)
    if names is not None and (isinstance(names, str) or not len(names)):
        raise RecordError("names= takes a list with a name for each column.")
    columns = [] if names is None else [plain_name(name) for name in names]
    if columns and header is None:
        first = _first_line_of_data(top, profile, columns)
    else:
        if header is None:
            header_row = _find_header(top, profile, spaced=sep == " ")
        else:
            header_row = _row_on_line(top, header)
        first = header_row.line + 1
        if not columns:
            above = [row for row in top if row.line < header_row.line]
            below = [row.cells for row in top if row.line >= first]
            columns = _with_headings(header_row, above)
            if sep and _has_row_names(columns, below, sep, quoted):
                columns.insert(0, "")
    body = [row for row in top if row.line >= first]
    if len(body) > 1 and _Profile(body[1:]).is_units(body[0]):
        warn(f"Skipped the units on line {body[0].line}.", RecordWarning)
        first = body[1].line
    return columns, first


def _row_on_line(top: list[Row], header: int) -> Row:
    for row in top:
        if row.line == header and not isinstance(header, bool):
            return row
    raise RecordError(
        f"header={header!r} must be the number of the line that holds the column names, "
        "counting from 1. A file without one takes names=."
    )


def _with_headings(header: Row, above: list[Row]) -> list[str]:
    """Tell columns of one name apart by the headings that span them, as in release_date."""
    names = [plain_name(cell.replace(ZERO_STAND_IN, "")) for cell in header.cells]
    if not above:
        return names
    counts = Counter(names)
    headings = above[-1].cells + [""] * len(names)
    joined = []
    spanning = ""
    for name, heading in zip(names, headings, strict=False):
        if heading:
            spanning = heading
        if not name:
            joined.append(plain_name(heading))
        elif counts[name] > 1:
            joined.append(plain_name(f"{spanning} {name}"))
        else:
            joined.append(name)
    distinct_before = {name for name in names if name}
    distinct_after = {new for name, new in zip(names, joined, strict=True) if name}
    return joined if len(distinct_after) > len(distinct_before) else names


def _has_row_names(names: list[str], below: list[list[str]], sep: str, quoted: bool) -> bool:
    """Recognise R's write.table, which leaves out the cell above its row names."""
    if not below or any(len(cells) != len(names) + 1 for cells in below):
        return False
    columns = list(zip(*below, strict=True))
    if len(set(columns[0])) < len(below):
        return False
    all_digits = [all(map(str.isdigit, column)) for column in columns]
    counted = columns[0][:2] == ("1", "2")
    if not any(columns[-1]):
        # Either the last column is blank, or each row ends in a spare separator.
        if not all_digits[0] or IDENTIFIER_NAME.fullmatch(names[0]):
            return False
        if quoted or names[0] in ("released", "recaptured"):
            return True
        if counted:
            warn(
                "Each row ends in a separator that the header lacks. If the rows begin with R's "
                "row names, the columns are misnamed: name them all with names= and header=.",
                RecordWarning,
            )
        return False
    if counted:
        all_digits = all_digits[1:]
    digits_side_by_side = any(left and right for left, right in itertools.pairwise(all_digits))
    if sep == "," and not quoted and digits_side_by_side:
        # A decimal comma would add a cell as well.
        return False
    if not (quoted or counted):
        warn(
            "Each row has one cell more than the header, so the first was taken as a row name, as "
            "R writes them. If that is wrong, name every column with names= and header=.",
            RecordWarning,
        )
    return True


def _filled(row: Row) -> int:
    """Count the cells that are not blank."""
    return len(row.cells) - row.cells.count("")


def _present(row: Row) -> dict[int, str]:
    """Return the cells that are not missing, by their place."""
    return {place: cell for place, cell in enumerate(row.cells) if not is_missing(cell)}


def _is_figure(cell: str) -> bool:
    """Say whether a cell is a number or a date, and so no word."""
    return bool(_FIGURE.fullmatch(cell)) or is_written_date(cell)


def _is_date_heading(cell: str) -> bool:
    return is_written_date(cell) or bool(_PART_OF_DATE.fullmatch(cell))


def _are_years_above(headings: list[str], below: list[str]) -> bool:
    """Tell the years of a study, above its table, from a first row of counts or tag numbers."""
    if not all(map(_YEAR.fullmatch, headings)):
        return False
    years = [int(heading) for heading in headings]
    if years not in (sorted(years), sorted(years, reverse=True)) or years[0] == years[-1]:
        return False
    gaps = [abs(later - earlier) for earlier, later in itertools.pairwise(years)]
    if max(gaps) > _LONGEST_GAP_IN_YEARS:
        return False
    figures = [cell for cell in below if _is_figure(cell)]
    if len(years) == 2:
        # An animal's two tags often have numbers that follow each other.
        return all(len(cell) <= 2 for cell in figures)
    like_years = [cell for cell in figures if _YEAR.fullmatch(cell)]
    return 4 * len(like_years) < len(below)


class _Profile:
    """What the lower rows of a table look like, to tell data from the lines above it.

    A row of data usually has `width` cells, of which `filled` are not blank.
    """

    def __init__(self, top: list[Row]) -> None:
        self._top = top
        lower = top[len(top) // 2 :]
        self.filled = Counter(map(_filled, lower)).most_common(1)[0][0]
        self.width = Counter(len(row.cells) for row in lower).most_common(1)[0][0]
        votes: Counter[int] = Counter()
        for row in lower:
            for place, cell in _present(row).items():
                votes[place] += 1 if _is_figure(cell) else -1
        self._figure_columns = {place for place, vote in votes.items() if vote > 0}

    def _rows_below(self, row: Row) -> list[Row]:
        """Return the later rows, but for repeats of this one."""
        return [other for other in self._top if other.line > row.line and other.cells != row.cells]

    def _cells_below(self, row: Row, places: Collection[int]) -> list[str]:
        cells = []
        for other in self._rows_below(row):
            cells += [other.cells[place] for place in places if place < len(other.cells)]
        return [cell for cell in cells if not is_missing(cell)]

    def _in_figure_columns(self, row: Row) -> list[str]:
        return [cell for place, cell in _present(row).items() if place in self._figure_columns]

    def has_figures(self, row: Row) -> bool:
        """Say whether a row has a number or a date where the data have them."""
        return any(map(_is_figure, self._in_figure_columns(row)))

    def words_above_figures(self, row: Row) -> int:
        """Count a row's words where the data have numbers or dates."""
        cells = self._in_figure_columns(row)
        return len([cell for cell in cells if cell.strip(".-?") and not _is_figure(cell)])

    def recurring_words(self, row: Row) -> int:
        """Count a row's words that come again in their column."""
        words = {(place, cell) for place, cell in _present(row).items() if not _is_figure(cell)}
        recurring = set()
        for other in self._rows_below(row):
            recurring |= words.intersection(enumerate(other.cells))
        return len(recurring)

    def names_occasions(self, row: Row) -> bool:
        """Say whether a row's figures are dates or years that head columns of something else."""
        figures = {place: cell for place, cell in _present(row).items() if _is_figure(cell)}
        headings = list(figures.values())
        # One figure alone is too little evidence, unless it names its month.
        if len(headings) < 2 and all(map(_FIGURE.fullmatch, headings)):
            return False
        below = self._cells_below(row, figures)
        if not below or self.recurring_words(row):
            return False
        if len(headings) == 1 and not all(map(_is_figure, below)):
            return False
        if all(map(_is_date_heading, headings)):
            return not any(_is_date_heading(cell) or is_numbered_date(cell) for cell in below)
        return _are_years_above(headings, below)

    def _has_date_of_its_own(self, row: Row) -> bool:
        """Say whether a row has a date above nothing, or above other dates, however few."""
        places = [place for place, cell in _present(row).items() if is_written_date(cell)]
        if not places:
            return False
        below = self._cells_below(row, places)
        return not below or any(map(is_written_date, below))

    def is_data(self, row: Row) -> bool:
        """Say whether a row is like those below it."""
        if self.names_occasions(row):
            return False
        has_figures = self.has_figures(row)
        words = self.words_above_figures(row)
        if words and has_figures:
            return self.recurring_words(row) > 0
        if words:
            return self.recurring_words(row) >= words
        if has_figures or self._has_date_of_its_own(row):
            return True
        return not self._figure_columns and self.recurring_words(row) > 0

    def is_units(self, row: Row) -> bool:
        """Say whether a row gives units, and perhaps a word such as code, for the rows below."""
        units = {place: cell for place, cell in _present(row).items() if _UNIT.fullmatch(cell)}
        other_cells = ["" if place in units else cell for place, cell in enumerate(row.cells)]
        rest = Row(row.line, other_cells)
        above_figures = [cell for place, cell in units.items() if place in self._figure_columns]
        if not _present(rest):
            return bool(above_figures)
        # Data may have a dash for a missing number.
        true_units = len(above_figures) - above_figures.count("-")
        if true_units < max(1, self.words_above_figures(rest)):
            return False
        return not self.has_figures(row) and not self.recurring_words(rest)

    def is_header(self, row: Row) -> bool:
        """Say whether a row can only be a header."""
        if self.names_occasions(row):
            return True
        if self.has_figures(row) or self.recurring_words(row):
            return False
        return self.words_above_figures(row) > 0


def _rows_above_data(top: list[Row], profile: _Profile) -> list[Row]:
    for place, row in enumerate(top):
        if _filled(row) >= profile.filled and profile.is_data(row):
            return top[:place]
    return top


def _find_header(top: list[Row], profile: _Profile, *, spaced: bool) -> Row:
    """Choose the header from the rows above the data. Titles and notes fill fewer cells."""
    candidates = _rows_above_data(top, profile)
    if spaced:
        as_wide_as_data = [row for row in candidates if len(row.cells) == profile.width]
        candidates = as_wide_as_data or candidates[-1:]
    not_comments = [row for row in candidates if not row.cells[0].startswith("#")]
    if not_comments:
        candidates = not_comments
    if len(candidates) > 1 and profile.is_units(candidates[-1]):
        # A header of year, month and day looks like units too, but a title does not look like one.
        above = candidates[-2]
        if profile.is_header(above) and _filled(above) >= _filled(candidates[-1]):
            candidates = candidates[:-1]
    most = max(map(_filled, candidates), default=0)
    widest = [row for row in candidates if _filled(row) == most]
    if not widest or profile.is_data(widest[0]) or 2 * most <= profile.filled:
        first = top[len(candidates)] if len(candidates) < len(top) else top[0]
        raise RecordError(
            f"The file seems to have no header: line {first.line} looks like data. Name the "
            "columns with names=, or give the header's line number with header=."
        )
    headers = [row for row in widest if profile.is_header(row)]
    chosen = headers[-1] if headers else widest[0]
    if chosen is not widest[0] and most > 1:
        warn(
            f"Took line {chosen.line} as the header and line {widest[0].line} as a title. If that "
            "is wrong, give the header's line number with header=.",
            RecordWarning,
        )
    return chosen


def _first_line_of_data(top: list[Row], profile: _Profile, names: list[str]) -> int:
    """Return the first line of data in a file whose columns the caller has named."""
    for row in top:
        if [plain_name(cell) for cell in row.cells] == names:
            return row.line + 1
        like_data = profile.is_data(row) or profile.recurring_words(row) > 0
        if not like_data and _filled(row) != len(names):
            if _filled(row) > 1 and len(row.cells) == len(names):
                warn(f"Took line {row.line} as a title, and skipped it.", RecordWarning)
            continue
        if profile.is_header(row):
            raise RecordError(
                f"names= is for a file with no header, but line {row.line} looks like one. To "
                f"replace it, pass header={row.line} as well."
            )
        return row.line
    return top[0].line
