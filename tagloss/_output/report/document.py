"""The parts of a report, apart from any format."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tagloss._markup import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Heading:
    """A section's title; level 1 is the document's."""

    text: str
    level: int


@dataclass(frozen=True)
class Paragraph:
    """Plain text. One that is the `lead` gives the answer, and stands out."""

    text: str
    lead: bool = False


@dataclass(frozen=True)
class Caution:
    """What a reader must know before using the numbers.

    One that casts doubt on them has a `label` of a few words, which stands beside the model in the
    ranking. One that is `general` leads the report even if its model does not.
    """

    text: str
    label: str = ""
    general: bool = False


@dataclass(frozen=True)
class Cautions:
    """A list that is set so that it cannot be missed."""

    items: Sequence[Caution]


@dataclass(frozen=True)
class Picture:
    """A figure, which each format saves in its own way."""

    figure: Figure
    caption: str

    def image(self, kind: str, dpi: int) -> io.BytesIO:
        """Return the figure as a file of some `kind`: ``png`` or ``pdf``."""
        from matplotlib import rc_context

        file = io.BytesIO()
        # Journals refuse the Type 3 fonts that matplotlib puts in a PDF by default.
        with rc_context({"pdf.fonttype": 42}):
            self.figure.savefig(file, format=kind, dpi=dpi, facecolor="white", transparent=False)
        file.seek(0)
        return file


@dataclass(frozen=True)
class Beside:
    """Some parts and then a picture, which is next to them where the page is wide enough."""

    picture: Picture
    parts: Sequence[Part]


@dataclass(frozen=True)
class Fold:
    """A section that stays closed until it is wanted. `hint` says what it holds."""

    title: str
    hint: str
    parts: Sequence[Part]


Part = Heading | Paragraph | Cautions | Table | Picture | Beside | Fold


def beside(parts: list[Part], figure: Part | None) -> list[Part]:
    """Set a figure beside some parts. In its place there may be the reason why there is none."""
    if figure is None:
        return parts
    if parts and isinstance(figure, Picture):
        return [Beside(figure, parts)]
    return [*parts, figure]
