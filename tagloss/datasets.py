"""Published double-tagging figures, and two simulated studies."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tagloss._errors import check_choice

__all__ = [
    "Dataset",
    "load_cod",
    "load_lake_trout",
    "load_shark_recaptures",
    "load_simulated_sharks",
    "load_simulated_turtles",
]


@dataclass(frozen=True, repr=False)
class Dataset:
    """A table and where it came from.

    Attributes
    ----------
    data : pandas.DataFrame
        The table.
    releases : dict or None
        The numbers released, by label, where the table can be fitted with them.
    source : str
        The citation.
    notes : str
        What to know before using it.

    References
    ----------
    Each data set names its own in `source`.

    Examples
    --------
    >>> cod = tagloss.datasets.load_cod()
    >>> cod.releases
    {'A': 1014, 'B': 2004, 'AA': 200, 'BB': 400, 'AB': 399}
    """

    data: pd.DataFrame
    releases: dict[str, int] | None
    source: str
    notes: str

    def __repr__(self) -> str:
        return f"<Dataset of {len(self.data)} rows. {self.source} {self.notes}>"


def _read(name: str) -> pd.DataFrame:
    package = Path(__file__).resolve().parent
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    inside = package / "_data" / name
    return pd.read_csv(inside if inside.exists() else package.parent / "datasets" / name)


def load_cod() -> Dataset:
    """Load 795 returns of Atlantic cod with one or two tags, released together in 1979.

    Returns
    -------
    Dataset
        ``released``, ``recaptured``, ``year`` of return, its midpoint ``time``, and ``count``.
        A is a Petersen disc and B a spaghetti T-bar tag.
    """
    releases = _read("cod_releases.csv")
    return Dataset(
        _read("cod.csv"),
        dict(zip(releases["released"].tolist(), releases["count"].tolist(), strict=True)),
        "Barrowman, N. J. and Myers, R. A. (1996), Biometrics 52: 1410-1416, Table 1.",
        "The paper fits exact times but prints only years. Times here are year midpoints, so its "
        "Table 2 is approached and not reproduced.",
    )


def load_lake_trout(groups: str = "wild males") -> Dataset:
    """Load first-year recaptures of lake trout with a numbered and a plain tag.

    Parameters
    ----------
    groups : {'wild males', 'all'}
        ``all`` is the paper's whole table, with the columns ``origin`` (``hatchery`` or ``wild``)
        and ``sex`` (``F`` or ``M``).

    Returns
    -------
    Dataset
        The release ``year``, the numbered tag's ``tag_model``, and records of that tag (``N``).
        Every fish was known by its plain tag, so ``permanent`` is true.
    """
    check_choice("groups", groups, ("wild males", "all"))
    data = _read("lake_trout.csv")
    notes = (
        "The counts are inferred from the printed totals, and give the published likelihood "
        "ratios and AICs. Loss at tagging and later loss cannot be separated."
    )
    if groups == "wild males":
        wild_males = data[(data["origin"] == "wild") & (data["sex"] == "M")]
        data = wild_males.drop(columns=["origin", "sex"]).reset_index(drop=True)
        notes = f"Wild males only. {notes}"
    return Dataset(
        data,
        None,
        "Fabrizio, M. C., Nichols, J. D., Hines, J. E., Swanson, B. L. and Schram, S. T. (1999), "
        "Can. J. Fish. Aquat. Sci. 56: 1409-1419, Table 2.",
        notes,
    )


def load_shark_recaptures() -> Dataset:
    """Load the summaries of two double-tagging experiments on school and gummy sharks.

    Returns
    -------
    Dataset
        A row for each group in the paper's Tables 1 and 2: the numbers released and recaptured
        (``both``, ``a_only``, ``b_only``), lengths in cm, and times at liberty in days.
    """
    return Dataset(
        _read("shark_recaptures.csv"),
        None,
        "Xiao, Y., Brown, L. P., Walker, T. I. and Punt, A. E. (1999), Fish. Bull. 97: 170-184, "
        "Tables 1 and 2.",
        "These are summaries and not records: a fit at the mean times is biased, and does not "
        "reproduce the paper. In Table 1, tag A is internal; the authors took its three apparent "
        "losses as failures to find it.",
    )


def load_simulated_sharks() -> Dataset:
    """Load simulated recaptures of sharks with two unlike tags, for examples with covariates.

    Returns
    -------
    Dataset
        Simulated records with ``sex``, ``length`` in cm, ``tagger`` and ``time`` in years.
    """
    data = _read("simulated_sharks.csv")
    data.attrs["simulated"] = True
    return Dataset(
        data,
        None,
        "Simulated by datasets/simulate_sharks.py; no real animal is in it.",
        "Tag A sheds at 0.08 a year. Tag B sheds at 0.35 a year on a 110 cm female, with log rate "
        "ratios of 0.5 for males and -0.012 a cm. No tag is lost at tagging; taggers are alike.",
    )


def load_simulated_turtles() -> Dataset:
    """Load a simulated log of nesting turtles, with retagging and overlooked tags.

    Returns
    -------
    Dataset
        A simulated row for each sighting: its ``date``, and the numbers on the ``left`` and
        ``right`` flipper as the turtle went back to sea. See `tagloss.records.from_sightings`.
    """
    data = _read("simulated_turtles.csv")
    data.attrs["simulated"] = True
    return Dataset(
        data,
        None,
        "Simulated by datasets/simulate_turtles.py; no real animal is in it.",
        "Every tag sheds at 0.15 a year. Four in five lost tags are replaced, and each tag of a "
        "turtle that has both is overlooked at 2% of its sightings.",
    )
