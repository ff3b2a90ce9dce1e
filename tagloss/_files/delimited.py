"""The rows of a text file, whatever its encoding, line ends and separator."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from tagloss._errors import RecordError
from tagloss._limits import MAX_ROWS

# Layouts are judged from this many rows at the top.
HEAD = 200
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_NOT_TEXT = "The file is neither text nor an xlsx workbook. Unpack it, or save it as CSV or xlsx."
_END = "\ufeff"
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


class Row(NamedTuple):
    """The cells of a row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def check_length(rows: int) -> None:
    """Refuse a file with too many rows."""
    if rows > MAX_ROWS + HEAD:
        raise RecordError(
            f"The file has more than the limit of {MAX_ROWS:,} rows. Group like rows, with a count "
            "column."
        )


def read_rows(content: bytes, encoding: str | None, sep: str | None) -> tuple[Iterator[Row], str]:
    """Return the rows of a text file, and their separator: a space for runs of white space."""
    text = _decode(content, encoding).replace("\ufeff", "").rstrip("\x1a\x00")
    if len(_CONTROL.findall(text, 0, 10_000)) > 3 or text.startswith("%PDF"):
        raise RecordError(_NOT_TEXT)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_length(text.count("\n"))
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise RecordError(f"Line {line} holds a zero byte, so the file is damaged. Save it again.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise RecordError(f"sep={sep!r} must be one character; a space stands for any run of them.")
    # A StringIO would take four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8")
    top = list(itertools.islice(lines, HEAD))
    sep = sep or _separator([line for line in top if line.strip() and not line.startswith("#")])
    return _split(itertools.chain(top, lines), sep), sep


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _evident_encoding(content)
    try:
        return content.decode(encoding) if encoding else _decode_unmarked(content)
    except LookupError:
        raise RecordError(f"encoding={encoding!r} is not the name of an encoding.") from None
    except UnicodeError:
        if not encoding and b"\x00" in content[:10_000]:
            raise RecordError(_NOT_TEXT) from None
        raise RecordError(
            f"The file is not {encoding or 'UTF-8 or cp1252'} text. Name its encoding with "
            "encoding=, or save it as UTF-8 CSV or as xlsx."
        ) from None


def _evident_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        text = content.decode(errors="surrogateescape")
    # Byte by byte, since files get pasted together from both encodings.
    return _STRAY_BYTES.sub(
        lambda run: run[0].encode(errors="surrogateescape").decode("cp1252"), text
    )


def _cells(lines: Iterable[str], sep: str) -> Any:
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """Choose the separator that cuts the most lines into the same number of cells."""

    def agreement(sep: str) -> int:
        try:
            widths = Counter(len(cells) for cells in _cells(lines, sep) if len(cells) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    scores = {sep: agreement(sep) for sep in "\t;|, "}
    body = "".join(lines[len(lines) // 2 :])
    others = max(score for sep, score in scores.items() if sep != ",")
    if "," not in _DECIMAL_COMMA.sub("", body) and others > scores[","]:
        scores[","] = 0
    # Titles and notes hold spaces too, so spaces must do much better than a mark to win.
    spaces = scores.pop(" ")
    best = max(scores, key=lambda sep: scores[sep])
    return " " if spaces >= 2 * scores[best] and 2 * spaces > len(lines) else best


def _split(lines: Iterable[str], sep: str) -> Iterator[Row]:
    # A quote that is never closed takes in this last line too, which is how it shows.
    reader = _cells(itertools.chain(lines, [_END]), sep)
    start, width = 1, 2
    with contextlib.suppress(csv.Error):
        for cells in reader:
            if cells == [_END]:
                return
            if reader.line_num > start and any(_holds_rows(cell, sep, width) for cell in cells):
                break
            yield Row(start, cells)
            start, width = reader.line_num + 1, max(width, len(cells))
    raise RecordError(
        f'Line {start} opens a quote (") that takes in the rows below it, or holds a cell of more '
        f"than {csv.field_size_limit():,} characters. Close the quote, or remove it."
    )


def _holds_rows(cell: str, sep: str, width: int) -> bool:
    """Tell rows caught between two stray quotes, such as ditto marks, from a long note."""
    return _END in cell or any(line.count(sep) == width - 1 for line in cell.split("\n")[1:])
