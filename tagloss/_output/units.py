"""The unit of time, in the words of labels."""

from __future__ import annotations

from dataclasses import dataclass

from tagloss._design.problem import Setup


@dataclass(frozen=True)
class Unit:
    """The records' unit of time, if it is known."""

    name: str | None

    @classmethod
    def of(cls, setup: Setup, given: str | None) -> Unit:
        """Return the caller's unit, or the one that a model of yearly retention implies."""
        return cls(given or ("years" if setup.spec.clock == "age" else None))

    @property
    def _one(self) -> str:
        name = self.name or "unit of time"
        return name.removesuffix("s") if len(name) > 3 else name

    @property
    def per(self) -> str:
        """The unit of a rate."""
        return f"per {self._one}"

    def heading(self, what: str) -> str:
        """Label a column or an axis of times."""
        return f"{what} ({self.name or 'unit of the records'})"

    def time(self, value: float) -> str:
        """Write a time with its unit."""
        number = f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
        return f"{number} {self._one if number == '1' else self.name or 'units of time'}"
