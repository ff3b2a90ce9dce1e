"""What the exports share: the fitted curve in years, and how far a consumer's curve is from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tagloss._arrays import Array
from tagloss._design.classes import CLASS, class_labels
from tagloss._design.queries import new_frame
from tagloss._errors import ApproximationWarning, TagLossError, listing, plural, warn
from tagloss._limits import MAX_ANNUAL_AGE
from tagloss._results.view import view_of
from tagloss._tables.columns import match_column
from tagloss._types import Exog
from tagloss._version import __version__

if TYPE_CHECKING:
    from tagloss._results.posterior import Posterior
    from tagloss._results.results import TagLossResults

Fit: TypeAlias = "TagLossResults | Posterior"
# The unit of the fitted times: its name, how many make a year, or None if the records tell it.
TimeUnit: TypeAlias = str | float | None
# The arguments of one release, by name.
Arguments: TypeAlias = dict[str, Any]

# A rate a year that leaves no tag after a week.
_FASTEST = 1e3
_MOST_GROUPS = 100_000


@dataclass(frozen=True, repr=False, eq=False)
class Export:
    """Tag loss in an assessment model's terms. Printing it gives `text`.

    The functions of `tagloss.export` return it; it is not made directly.

    Attributes
    ----------
    values : dict
        The numbers in `text`, under the consumer's own names. For a list of releases, each is a
        list with an entry for each release.
    text : str
        Lines to paste into the consumer's input file.
    comparison : pandas.DataFrame
        At each tag ``age`` in years: the ``fitted`` share of animals that still have a tag, the
        share that the consumer works out from the ``exported`` values, and the ``error``, which
        is the second less the first. For a list of releases, ``release`` numbers them from 1.
    max_error : float
        The largest absolute error over the span, at any age that the consumer resolves.

    References
    ----------
    Methot, R. D. and Wetzel, C. R. (2013). Stock synthesis: a biological and statistical framework
    for fish stock assessment and fishery management. Fisheries Research 142, 86-99.

    Casal2, https://github.com/Casal2/CASAL2: ``TagLoss.cpp`` and ``TagLossEmpirical.cpp``.

    Fournier, D. A., Hampton, J. and Sibert, J. R. (1998). MULTIFAN-CL: a length-based,
    age-structured model for fisheries stock assessment, with application to South Pacific
    albacore, Thunnus alalunga. Canadian Journal of Fisheries and Aquatic Sciences 55, 2105-2116.

    Examples
    --------
    >>> import tagloss
    >>> import tagloss.formula.api as tlf
    >>> res = tlf.conditional("shed ~ 1; retain ~ 1", tagloss.datasets.load_cod().data).fit()
    >>> export = tagloss.export.stock_synthesis(res, unit="years", tags="A", years=5)
    >>> round(export.values["chronic_loss"], 3)
    0.064
    >>> export.max_error < 0.001
    True
    """

    values: dict[str, Any]
    text: str
    comparison: pd.DataFrame
    max_error: float

    def __repr__(self) -> str:
        return self.text


class Retention:
    """The fitted chance that one kind of animal has a tag left, by tag age in years."""

    def __init__(
        self, results: Fit, unit: TimeUnit, tags: object, exog: Exog, odds_ratio: float | None
    ) -> None:
        view = view_of(results)
        self._view = view
        if not view.inference.converged:
            raise TagLossError("This fit did not converge, so it has no estimates to export.")
        if not isinstance(tags, str):
            raise TagLossError('Say how the assessed animals were tagged, as in tags="AA".')
        self._units_a_year = view.units_a_year(unit)
        (self._animals,) = view.animals(tags, exog, odds_ratio=odds_ratio)
        self._odds_ratio = odds_ratio
        frame = self._animals.frame.drop(columns=CLASS, errors="ignore")
        if len(frame) > 1:
            raise TagLossError(
                f"A release is of one kind of animal, and there are {len(frame)}. Give exog= one "
                f"value for each of {listing(frame.columns)}, or a row for each release."
            )
        self.label = self._animals.label
        self.tag_count = len(self._animals.tags)
        self.unit_is_known = view.totals.unit is not None

    def hazards(self, ages: Array) -> Array:
        """Return minus the log of the retention."""
        view = self._view
        query = self._animals.query(ages * self._units_a_year)
        view.check_hazards(query)
        hazards = np.exp(view.values(query, limits=False))
        ends = query.take(np.array([0, -1]))
        # Coefficients at a boundary only stand in for a limit, and it may not exist.
        if view.inference.on_boundary and not (view.values(ends) < np.inf).all():
            raise TagLossError(
                "This fit is on a boundary that makes these animals' tag loss infinite or "
                "undetermined; see rates(). Hold the parameter with fixed=, or pool groups."
            )
        # What is left below this is the optimiser's stand-in for no loss at all.
        return np.where(hazards < 1e-9, 0.0, hazards)

    def description(self, last: float) -> list[str]:
        """Say which animals these are, and where their retention up to age `last` comes from."""
        view = self._view
        frame = self._animals.frame
        group = view.spec.parameters.group
        in_model = list(view.totals.grid.columns)
        if group:
            in_model.append(group)
        traits = [f"tagged {self.label}"]
        classes = class_labels(view.spec, view.totals, self._animals.formulas, frame)
        for name in frame:
            if name in classes and classes[name].iloc[0]:
                traits.append(str(classes[name].iloc[0]))
            elif match_column(in_model, name):
                traits.append(f"{name} = {frame[name].iloc[0]}")
        if self._animals.averaged:
            traits.append(f"averaged over {group}")
        source = view.spec.formula or "fixed values"
        if view.setup.description.simulated:
            source += ", fitted to SIMULATED data"
        notes = [
            f"Loss of all tags from animals {', '.join(traits)}.",
            f"From tagloss {__version__}: {source}.",
        ]
        if self._odds_ratio is not None:
            notes.append(f"The two tags' fates have an assumed odds ratio of {self._odds_ratio:g}.")
        if view.totals.unit == "years":
            notes.append("The fitted times are in years.")
        elif self.unit_is_known:
            notes.append(f"The fitted times are in {view.totals.unit}, converted here to years.")
        longest = view.totals.longest / self._units_a_year
        # An age that the note would print as the longest time is no extrapolation.
        if last > max(longest, float(f"{longest:.3g}")):
            notes.append(f"Extrapolated beyond age {longest:.3g}, the longest time at liberty.")
        return notes


class Release:
    """One release in a consumer's terms. `curves` has ``age``, ``fitted`` and ``exported``.

    The error is judged at all of those ages, and the comparison shows one in `every`.
    """

    def __init__(
        self,
        retention: Retention,
        values: dict[str, Any],
        curves: Mapping[str, Array],
        *,
        every: int = 1,
        notes: Sequence[str] = (),
    ) -> None:
        table = pd.DataFrame({**curves, "error": curves["exported"] - curves["fitted"]})
        self.values = values
        self.comparison = table.iloc[::every].reset_index(drop=True)
        self.worst = table.iloc[table["error"].abs().argmax()]
        last = table["age"].iloc[-1]
        self.error = float(abs(self.worst["error"]))
        accuracy = f"Largest error in retention to age {last:g}: {self.error:.4f}."
        self.notes = [*retention.description(last), accuracy, *notes]


def is_list(value: object) -> bool:
    """Say whether an argument has an entry for each release."""
    arrays = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    return isinstance(value, list | tuple | range) or (isinstance(value, arrays) and value.ndim > 0)


def by_release(exog: Exog | Sequence[Exog], **given: object) -> tuple[list[Arguments], bool]:
    """Return each release's arguments, and whether any was a list. One value serves them all."""
    arguments: Arguments = {"exog": exog, **given}
    lists = {name: list(arguments[name]) for name in given if is_list(arguments[name])}
    if isinstance(exog, list | tuple):
        lists["exog"] = list(exog)
    elif exog is not None:
        frame = new_frame(exog)
        if len(frame) > 1:
            lists["exog"] = [frame.iloc[[row]] for row in range(len(frame))]
    if not lists:
        return [arguments], False
    sizes = {len(entries) for entries in lists.values()}
    if len(sizes) > 1 or 0 in sizes:
        lengths = listing(f"{name}= has {len(entries)}" for name, entries in lists.items())
        raise TagLossError(
            f"Give one value for all releases, or an entry for each release; {lengths}."
        )
    releases = []
    for entries in zip(*lists.values(), strict=True):
        releases.append(arguments | dict(zip(lists, entries, strict=True)))
    return releases, True


def comments(notes: Iterable[str]) -> list[str]:
    """Return notes as comment lines. A line break in a label would end the comment."""
    return ["# " + " ".join(note.split()) for note in notes]


def number_groups(releases: Sequence[Release], groups: Sequence[object]) -> tuple[Array, list[str]]:
    """Return the release of each of the consumer's groups, and comments that say which is which."""
    sizes = [read_whole("groups", size, _MOST_GROUPS) for size in groups]
    notes = []
    for release, size, last in zip(releases, sizes, np.cumsum(sizes), strict=True):
        if len(releases) > 1:
            notes.append(f"Group {last}:" if size == 1 else f"Groups {last - size + 1} to {last}:")
        notes += release.notes
    return np.repeat(np.arange(len(sizes)), sizes), comments(notes)


def join_releases(
    releases: Sequence[Release], listed: bool, lines: Sequence[str], tolerance: float, remedy: str
) -> Export:
    """Join the releases into one export, and warn if the consumer cannot follow one of them."""
    if not (isinstance(tolerance, Real) and tolerance >= 0):
        raise TagLossError(f"tolerance={tolerance!r} must be a share of animals, such as 0.005.")
    errors = np.array([release.error for release in releases])
    if errors.max() > tolerance:
        worst = releases[errors.argmax()].worst
        which = ""
        if listed:
            which = f" for release {listing(np.flatnonzero(errors > tolerance) + 1)}"
        warn(
            f"These values only approximate the fitted curve{which}: at worst, at tag age "
            f"{worst['age']:.3g} years, they leave {worst['exported']:.4f} of the animals with a "
            f"tag, and the fit {worst['fitted']:.4f}. {remedy} Or accept the error by raising "
            "tolerance=.",
            ApproximationWarning,
        )
    values = releases[0].values
    comparison = releases[0].comparison
    if listed:
        values = {name: [release.values[name] for release in releases] for name in values}
        tables = {k + 1: release.comparison for k, release in enumerate(releases)}
        comparison = pd.concat(tables, names=["release"]).reset_index(0).reset_index(drop=True)
    return Export(values, "\n".join(lines), comparison, float(errors.max()))


def closest_rate(curve: Callable[[float], Array], fitted: Array) -> float:
    """Return the rate at which `curve`, which falls with it, has the least largest error."""
    moving = curve(0.0) != curve(_FASTEST)

    def imbalance(rate: float) -> float:
        # The largest error is least where the curve strays as far above the fit as below it.
        errors = (curve(rate) - fitted)[moving]
        return float(errors.max() + errors.min())

    if not moving.any() or imbalance(0.0) <= 0:
        return 0.0
    if imbalance(_FASTEST) >= 0:
        return _FASTEST
    return brentq(imbalance, 0, _FASTEST, xtol=1e-14)


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in 2 tag groups."""
    return f"{count} {plural(noun, count)}"


def as_written(value: float) -> float:
    """Round a value as it will be written, so that errors are those of the text."""
    return float(f"{value:.7g}")


def read_whole(name: str, value: object, most: int = MAX_ANNUAL_AGE) -> int:
    """Read a whole number from 1 to `most`."""
    if not (isinstance(value, Real) and 1 <= float(value) <= most and value % 1 == 0):
        raise TagLossError(f"{name}={value!r} must be a whole number from 1 to {most:,}.")
    return int(float(value))
