"""Text files: their encoding, their separator and their rows, with a fast path through pandas."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tagloss._errors import RecordError, RecordWarning, warn
from tagloss._files.cells import (
    CHUNK_BYTES,
    COPY_NAME,
    DATE_NAME,
    HEAD,
    HISTORY_NAME,
    IDENTIFIER_NAME,
    Options,
    Row,
    check_shape,
    count_bytes,
    holds_text,
)
from tagloss._files.dates import DAY_ZERO
from tagloss._files.numerals import is_number, read_numerals
from tagloss._limits import MAX_LINE_BYTES

if TYPE_CHECKING:
    from _csv import Reader

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Zero and the five bytes that cp1252 lacks become private characters, for `check_readable`.
ZERO_STAND_IN = "\uf700"
_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(0xF700 + byte)
    for byte in range(128, 256)
}
# Other code pages, read as cp1252, give runs of accents, and symbols or capitals within words.
_SYMBOL = "[ƒˆ\u02dcŸ†‡•‰„™¢-©¬®¯±³¶-¹¼-¾\u201a\u2039\u203a\xd7\xf7]"
_GARBLED = re.compile(
    rf"[¡-ÿ]{{3}}|(?<!\S)[À-ÿ]{{2}}(?!\S)|[a-z][À-ÞŠŒŽ¡¿]|[A-Z][À-ÞŠŒŽ][a-z]|{_SYMBOL}\S|\S{_SYMBOL}"
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_NOT_TEXT = "The file is neither text nor a workbook. Unpack it, or save it as CSV or xlsx."
_ZERO_BYTE = "Line {} holds a zero byte, so the file is damaged. Save it again."
_NAME_ENCODING = "Name its encoding with encoding=, or save it as UTF-8 CSV or as xlsx."


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """Return the text of a file, or refuse one that is not text."""
    if encoding := encoding or _evident_encoding(content):
        try:
            content = content.decode(encoding).encode(errors="replace")
        except (LookupError, TypeError):
            raise RecordError(f"encoding={encoding!r} is not the name of an encoding.") from None
        except UnicodeError:
            raise RecordError(f"The file is not {encoding} text. {_NAME_ENCODING}") from None
    content = content.rstrip(b"\x1a\x00")
    if len(_CONTROL.findall(content, 0, 10_000)) > 3 or content.startswith(b"%PDF"):
        raise RecordError(_NOT_TEXT)
    if not content.isascii():
        content = _from_cp1252(content.replace(codecs.BOM_UTF8, b""))
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\x00" not in content:
        return content
    # A run of them has taken the place of rows, whatever column it begins in.
    if (start := content.find(bytes(4))) >= 0:
        raise RecordError(_ZERO_BYTE.format(content.count(b"\n", 0, start) + 1))
    return content.replace(b"\x00", ZERO_STAND_IN.encode())


def check_readable(column: pd.Series, text: str) -> None:
    """Refuse a column, indexed by line, whose `text` had bytes that stand for no character."""
    if ZERO_STAND_IN in text:
        line = next(line for line, cell in column.items() if ZERO_STAND_IN in str(cell))
        raise RecordError(_ZERO_BYTE.format(line))
    if re.search("[\uf781-\uf79d]", text):
        raise RecordError(f"Column {column.name!r} is not UTF-8 or cp1252 text. {_NAME_ENCODING}")


def _evident_encoding(content: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:1000]
    # Without a mark, UTF-16 shows by a zero in every other byte.
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_cp1252(content: bytes) -> bytes:
    """Read what is not UTF-8 as cp1252. Files get pasted together from both."""
    try:
        content.decode()
    except UnicodeDecodeError:
        text = content.decode(errors="surrogateescape")
    else:
        return content
    words = set(re.findall(rb"[A-Za-z]?(?:[\x80-\xff]+[A-Za-z]?)+", content))
    strays = b" ".join(word for word in words if word.decode(errors="ignore").encode() != word)
    if _GARBLED.search(strays.decode("cp1252", "ignore")):
        warn(
            "The file is not UTF-8, and was read as cp1252 (Western European), but some of its "
            f"words look garbled. {_NAME_ENCODING}",
            RecordWarning,
        )
    return text.translate(_CP1252).encode()


# Added below a file's own lines. `as_utf8` has removed this character from those.
_LAST_LINE = "\ufeff"
_QUOTED_CELL = re.compile(r'(?<![^\t;|, ])"[^"]*(?:""[^"]*)*"(?![^\t;|, \n])')
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


class TextFile:
    """A text file and its separator, which is a space for runs of white space.

    In a `quoted` file, the rows begin with a quote.
    """

    day_zero = DAY_ZERO

    def __init__(self, content: bytes, encoding: str | None, sep: str | None) -> None:
        content = as_utf8(content, encoding)
        if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\n)', content, re.IGNORECASE):
            # Excel reads the separator from a first line such as sep=;
            sep = sep or declared[1].decode()
            content = content[declared.end() :]
        if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
            raise RecordError(
                f"sep={sep!r} must be one character; a space stands for any run of them."
            )
        self.content = content
        top = itertools.islice(self._lines(), HEAD)
        lines = [line for line in top if line.strip() and not line.startswith("#")]
        self.sep = sep or _separator(lines)
        self.quoted = bool(lines) and lines[-1].startswith('"')

    def _lines(self) -> Iterator[str]:
        # A StringIO would take four bytes a character.
        return io.TextIOWrapper(io.BytesIO(self.content), "utf-8")

    def rows(self) -> Iterator[Row]:
        """Yield the rows that are not blank."""
        return (row for row in _rows(self._lines(), self.sep) if "".join(row.cells).strip())


@contextlib.contextmanager
def long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell, which a long note can pass."""
    before = csv.field_size_limit(2 * MAX_LINE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _csv_reader(lines: Iterable[str], sep: str) -> Reader:
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """Choose the separator that cuts the most lines into the same number of cells."""
    # A note that is repeated in every row may hold any mark, and as often in each.
    lines = [_QUOTED_CELL.sub('""', line) for line in lines]

    def agreement(sep: str) -> int:
        try:
            widths = Counter(len(cells) for cells in _csv_reader(lines, sep) if len(cells) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    scores = {sep: agreement(sep) for sep in "\t;|, "}
    # Commas that only ever stand between digits may be decimal marks.
    body = "".join(lines[len(lines) // 2 :])
    others = max(score for sep, score in scores.items() if sep != ",")
    if "," not in _DECIMAL_COMMA.sub("", body) and others > scores[","]:
        scores[","] = 0
    # Titles and notes hold spaces too, so spaces must do much better than a mark to win.
    spaces = scores.pop(" ")
    best = max(scores, key=lambda sep: scores[sep])
    if spaces >= 2 * scores[best] and 2 * spaces > len(lines):
        return " "
    return best


def _rows(lines: Iterable[str], sep: str) -> Iterator[Row]:
    # A quote that is never closed takes in this last line too, which is how it shows.
    reader = _csv_reader(itertools.chain(lines, [_LAST_LINE]), sep)
    start = 1
    width = 2
    with contextlib.suppress(csv.Error):
        for cells in reader:
            if cells == [_LAST_LINE]:
                return
            if reader.line_num > start and any(_holds_rows(cell, sep, width) for cell in cells):
                break
            if len(cells) > width:
                width = len(cells)
                check_shape(columns=width)
            yield Row(start, cells)
            start = reader.line_num + 1
    raise RecordError(
        f'Line {start} opens a quote (") that takes in the rows below it. Close the quote, or '
        "remove it."
    )


def _holds_rows(cell: str, sep: str, width: int) -> bool:
    """Tell rows caught between two stray quotes, such as ditto marks, from a long note."""
    return _LAST_LINE in cell or any(line.count(sep) == width - 1 for line in cell.split("\n")[1:])


# Before pandas 3.1, its default parser could miss a number's last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_FEW_LEVELS = 20
_WHOLE = re.compile(r"0|[1-9]\d{0,14}", re.ASCII)
# A column with such a cell cannot be of PIT tags.
_DECIMAL = re.compile(r"(?!9\d\d\.)-?\d*[.,]\d+", re.ASCII)


def read_regular(
    file: TextFile, top: list[Row], names: list[str], options: Options
) -> tuple[pd.DataFrame, str] | None:
    """Return the cells from `top` on and a decimal mark, or None if some row needs more care.

    Columns that are plainly numbers come as numbers, and the others as text or as categories.
    """
    sep = file.sep
    if not top or sep in " ." or not sep.isascii():
        return None
    if any(len(row.cells) != len(names) for row in top):
        return None
    lines_above = top[0].line - 1
    body = b"".join(file.content.split(b"\n", lines_above)[lines_above:])
    columns = [[row.cells[place] for row in top] for place in range(len(names))]
    kinds = [
        _kind_of_number(name, cells, options) for name, cells in zip(names, columns, strict=True)
    ]
    decimal = options.decimal
    if decimal is None:
        decimal = "," if "," in kinds and sep != "," else "."
    floats = [place for place, kind in enumerate(kinds) if kind == decimal]
    wholes = [place for place, kind in enumerate(kinds) if kind == "whole"]
    if wholes and _has_padding(body, sep):
        wholes = []

    # pandas is left to find the type of the whole numbers.
    dtypes = {
        place: _text_dtype(cells) for place, cells in enumerate(columns) if place not in wholes
    }
    dtypes |= dict.fromkeys(floats, "float")

    def parse(dtypes: dict[int, str]) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(body),
                sep=sep,
                header=None,
                dtype=dtypes,
                na_values=dict.fromkeys(floats, options.missing),
                keep_default_na=False,
                decimal=decimal,
                skipinitialspace=True,
                **_EXACT,
            )

    try:
        table = parse(dtypes)
        if table.shape[1] != len(names):
            return None
        mistyped = [place for place in wholes if not _is_whole(table[place])]
        mistyped += [place for place in dtypes if _has_converted_categories(table[place])]
        if mistyped:
            table = parse(dtypes | dict.fromkeys(mistyped, "object"))
    except (ValueError, OverflowError):
        return None
    if not _was_read_faithfully(table, body, sep, decimal):
        return None
    return table.set_axis(top[0].line + np.arange(len(table))), decimal


def _text_dtype(first_cells: list[str]) -> str:
    """Choose categories for a few words that recur, which pandas then reads only once."""
    distinct = {cell.lower() for cell in first_cells}
    has_a_word = any(cell.isalpha() for cell in distinct - {"true", "false"})
    return "category" if has_a_word and len(distinct) <= _FEW_LEVELS else "object"


def _has_converted_categories(column: pd.Series) -> bool:
    """Say whether pandas made numbers or flags of a column's categories, as 3.1 does if it can."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return column.cat.categories.inferred_type != "string"


def _is_whole(column: pd.Series) -> bool:
    """Say whether a column holds whole numbers that a float would hold exactly too."""
    return column.dtype == np.int64 and column.between(0, 1e15 - 1).all()


def _was_read_faithfully(table: pd.DataFrame, body: bytes, sep: str, decimal: str) -> bool:
    """Say whether pandas skipped no line, padded no row, and took no doubtful cell as a number."""
    words = [column for _, column in table.items() if holds_text(column)]

    def outside_words(mark: str) -> int:
        count = count_bytes(body, mark)
        # Only quotes can put the separator into a cell.
        if count and (mark != sep or b'"' in body):
            count -= sum(_count_in(column, mark) for column in words)
        return count

    end = body[-100:]
    final_line_ends = len(end) - len(end.rstrip(b"\n"))
    lines = count_bytes(body, "\n") - final_line_ends + 1
    if len(table) != lines or outside_words(sep) != lines * (table.shape[1] - 1):
        return False
    # pandas takes 1.5 beside 1,5, and the word inf.
    if decimal == "," and outside_words("."):
        return False
    return not any(np.isinf(column).any() for _, column in table.items() if column.dtype == float)


def _count_in(column: pd.Series, mark: str) -> int:
    """Count a character in all the cells of a column of text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return sum(cell.count(mark) * rows for cell, rows in column.value_counts().items())
    return "".join(column.to_numpy()).count(mark)


def _kind_of_number(name: str, cells: list[str], options: Options) -> str | None:
    """Return "whole" or a decimal mark, if a column's first cells are plainly such numbers."""
    if name in options.text or name in options.labels:
        return None
    if DATE_NAME.search(name) or HISTORY_NAME.fullmatch(name) or COPY_NAME.fullmatch(name):
        return None
    # A repeated header would pass for data, and pandas would take the mark -9 for -9.0 too.
    if is_number(name) or any(map(is_number, options.na_values)):
        return None
    if all(map(_WHOLE.fullmatch, cells)):
        return "whole"
    cells = [cell for cell in cells if cell not in options.missing]
    if not name or IDENTIFIER_NAME.fullmatch(name) or not any(map(_DECIMAL.fullmatch, cells)):
        return None
    numbers = read_numerals(cells)
    if numbers is None or len(numbers.marks) != 1:
        return None
    return numbers.marks.pop()


def _has_padding(body: bytes, sep: str) -> bool:
    """Say whether any cell may begin as 007, +7 or -0 do, which a whole number would not keep."""
    for start in range(0, len(body), CHUNK_BYTES):
        data = np.frombuffer(body[start : start + CHUNK_BYTES + 2], np.uint8)
        before = data[:-2]
        first = data[1:-1]
        second = data[2:]
        # The characters up to the quote are white space.
        begins_cell = (before == ord(sep)) | (before <= ord('"'))
        second_is_digit = (second >= ord("0")) & (second <= ord("9"))
        padded = ((first == ord("0")) | (first == ord("+"))) & second_is_digit
        minus_zero = (first == ord("-")) & (second == ord("0"))
        if (begins_cell & (padded | minus_zero)).any():
            return True
    return False
