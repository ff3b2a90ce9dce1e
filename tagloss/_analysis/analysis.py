"""``analyse``, and the analysis that it returns."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tagloss._analysis.answer import Answer
from tagloss._analysis.candidates import Term, count_losses, covariate_term, group_term
from tagloss._analysis.search import Entry, Search, records_of
from tagloss._comparison import average, compare, groups_of_all, to_average
from tagloss._design.fit_checks import read_c_hat
from tagloss._design.queries import Tags
from tagloss._errors import RecordError, RecordWarning, TagLossError, check_alpha, listing, warn
from tagloss._output.report.fits import Options
from tagloss._output.report.writing import check_path, write_report
from tagloss._progress import Progress
from tagloss._recaptures.releases import ReleaseTable, Strata
from tagloss._results.estimates import explains_exog
from tagloss._results.results import TagLossResults
from tagloss._results.view import view_of
from tagloss._tables.columns import as_frame, get_column, match_column
from tagloss._types import Exog, FilePath, Numbers, Seed, Table

# Models with less weight than this cannot move an average or its limits, and are not asked.
_NEGLIGIBLE = 0.001
# Trouble with the limits of models that have less weight than this, together, is no cause to warn.
_TROUBLING = 0.25
# With this many lost tags, Wald intervals are as good as profiles, and far quicker.
_LOSSES_FOR_WALD = 200
_HISTORY_COLUMNS = ("history", "ch")


def analyse(
    records: Table,
    covariates: str | Sequence[str] = (),
    group: str | None = None,
    *,
    released: str = "released",
    recaptured: str = "recaptured",
    time: str | None = "time",
    count: str | None = None,
    entry: str | None = None,
    permanent: bool | str | None = None,
    animal: str | None = None,
    exact: bool | str = False,
    releases: ReleaseTable | None = None,
    strata: Strata = None,
    c_hat: float | None = None,
) -> Analysis:
    """Fit the usual models of tag loss that the records can support, and average over them.

    The models have a constant rate, loss at tagging, or a rate that changes with tag age. They
    allow for the types of tag, the covariates and the groups, and for tags that are lost together
    where the study can show that. All use the same rows.

    Parameters
    ----------
    records : DataFrame
        Records of recapture, from `tagloss.records` or your own.
    covariates : str or list of str
        Columns on which shedding may depend. Text is a factor, and a number has a slope.
    group : str, optional
        A column of groups, such as taggers, that get a random effect.
    released, recaptured, time, count, entry, permanent, animal, exact
        As in `DoubleTagConditional.from_formula`.
    releases, strata
        As in `SimultaneousRelease.from_formula`. With the numbers released, that model is used.
    c_hat : float, optional
        Overdispersion. By default it is 1, unless the best model with every term fails its test of
        fit at the 5% level. It is then the c-hat of that test.

    Returns
    -------
    Analysis

    Warns
    -----
    RecordWarning
        If rows are left out, or a column that you named could not be used.

    Examples
    --------
    >>> sharks = tagloss.datasets.load_simulated_sharks().data
    >>> study = tagloss.analyse(sharks, covariates=["sex"])
    >>> print(study.summary())
    """
    keywords = _keywords_given(locals())
    table = as_frame(records, "records")
    _refuse_histories(table, recaptured)
    if releases is None and strata is not None:
        raise TagLossError("strata= divides the numbers released, so it needs releases=.")
    if releases is not None and exact is not False:
        raise TagLossError("exact= cannot be combined with releases=. Leave releases= out.")
    asked = _terms_asked_for(table, covariates, group)
    given_c_hat = None if c_hat is None else read_c_hat(c_hat)
    with Progress("Fitting the candidates") as progress:
        search = Search(table, keywords, progress)
        found = search.run(asked, given_c_hat)
    for column, reason in search.unused.items():
        warn(f"No model uses {column!r}. {reason}", RecordWarning)
    return Analysis(found.fits, found.entries, found.notes)


def _keywords_given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the models' keywords out of the ``locals()`` of `analyse`, unless they are defaults."""
    given = {}
    for name, parameter in inspect.signature(analyse).parameters.items():
        if parameter.kind is not parameter.KEYWORD_ONLY or name == "c_hat":
            continue
        value = arguments[name]
        is_default = type(value) is type(parameter.default) and value == parameter.default
        if not is_default:
            given[name] = value
    return given


def _refuse_histories(table: pd.DataFrame, recaptured: str) -> None:
    if match_column(table.columns, recaptured) is not None:
        return
    if any(match_column(table.columns, name) is not None for name in _HISTORY_COLUMNS):
        raise RecordError(
            "analyse takes records of recapture, and these are capture histories. For tag loss, "
            "turn them into records with tagloss.records.from_histories. For survival as well, fit "
            "them with tlf.histories."
        )


def _terms_asked_for(
    table: pd.DataFrame, covariates: str | Sequence[str] | None, group: str | None
) -> list[Term]:
    if covariates is None:
        covariates = ()
    elif isinstance(covariates, str):
        covariates = [covariates]
    columns = dict.fromkeys(_column_name(table, name, "covariates") for name in covariates)
    terms = [covariate_term(column) for column in columns]
    if group is not None:
        column = _column_name(table, group, "group")
        if column in columns:
            raise TagLossError(f"{column!r} is both a covariate and the group. Choose one.")
        terms.append(group_term(column))
    return terms


def _column_name(table: pd.DataFrame, name: str, keyword: str) -> str:
    found = get_column(table, name, keyword).name
    if not isinstance(found, str):
        raise RecordError(f"A formula cannot name the column {found!r}. Give it a name in text.")
    return found


@explains_exog
class Analysis(Mapping[str, TagLossResults]):
    """The fits that `analyse` made, by name and best first, and the answer averaged over them.

    It can be saved with `pickle`.

    Attributes
    ----------
    notes : list of str
        The account of the rows that were left out, and the outcome of the test of fit.

    References
    ----------
    Burnham, K. P. and Anderson, D. R. (2002). Model Selection and Multimodel Inference, 2nd
    edition. Springer.

    Fletcher, D. and Turek, D. (2011). Model-averaged profile likelihood intervals. Journal of
    Agricultural, Biological, and Environmental Statistics 17: 38-51.

    Examples
    --------
    >>> study = tagloss.analyse(tagloss.datasets.load_cod().data)
    >>> study.retention([1, 5])
    >>> study["constant"].rates()
    """

    # A pickle then names the class by its public name, which never moves.
    __module__ = "tagloss"
    # Fits have no equality, so neither have two mappings of them.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(
        self, fits: Mapping[str, TagLossResults], entries: Sequence[Entry], notes: Sequence[str]
    ) -> None:
        self._ranking = compare(fits)
        self._fits = {name: fits[name] for name in self._ranking.index}
        self._entries = list(entries)
        self.notes = list(notes)
        self._answers: dict[tuple[float, str, str | None], Answer] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fits, self._entries, self.notes)

    def __getitem__(self, name: str) -> TagLossResults:
        if name not in self._fits:
            raise KeyError(f"{name!r} was not fitted. The fits are {listing(map(repr, self))}.")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        animals = self.best.n_animals
        lines = [f"Analysis of {animals:,} animals. summary() gives the answer. Weights and fits:"]
        for name, weight in self._ranking["weight"].items():
            lines.append(f"  {weight:.3f}  {name!r}")
        return "\n".join(lines)

    @property
    def best(self) -> TagLossResults:
        """The fit with the most weight."""
        return next(iter(self._fits.values()))

    @property
    def c_hat(self) -> float:
        """The overdispersion that every fit, and the weights, allow for."""
        return float(self._ranking.attrs["c_hat"])

    @property
    def records(self) -> pd.DataFrame:
        """The table to which every candidate was fitted."""
        return records_of(self.best).source.copy()

    @property
    def candidates(self) -> pd.DataFrame:
        """Every candidate: those fitted, best first, and then those left out.

        ``parameters``, ``delta`` and ``weight`` are as in `compare`, and are missing for one that
        was left out. ``note`` says why it was, or what is doubtful about a fit. ``call`` is the
        code that builds the model of ``formula`` from `records`.
        """
        entries = pd.DataFrame(self._entries)
        ranking = self._ranking[["parameters", "delta", "weight"]]
        table = ranking.join(entries.set_index("name"), how="right").rename_axis("model")
        return table.astype({"parameters": "Int64"}).sort_values("delta", kind="stable")

    def retention(
        self,
        times: Numbers,
        exog: Exog = None,
        tags: Tags = None,
        *,
        odds_ratio: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance that a tag, or at least one of several, is still on.

        Parameters
        ----------
        times, exog, tags, odds_ratio, alpha
            As in `TagLossResults.retention`. By default, the groups of all the fits.
        method : {'auto', 'profile', 'wald'}
            How each fit's own interval is found, as in `TagLossResults.retention`. ``auto`` is
            ``wald`` once 200 tags have been lost.

        Returns
        -------
        pandas.DataFrame
            As from a fit. ``estimate`` and ``se`` are averaged as in `average_retention`. Beyond
            each limit, the fits' tail areas have a weighted mean of ``alpha / 2``.
        """
        return self._average("kept", times, exog, tags, odds_ratio, alpha, method)

    def total_loss(
        self,
        times: Numbers,
        exog: Exog = None,
        tags: Tags = None,
        *,
        odds_ratio: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
    ) -> pd.DataFrame:
        """Return the chance that an animal has lost all its tags.

        Parameters
        ----------
        times, exog, tags, odds_ratio, alpha, method
            As in `retention`, but `tags` is by default each combination that was released.

        Returns
        -------
        pandas.DataFrame
            As from `retention`.
        """
        tags = view_of(self.best).tags_or_released(tags)
        return self._average("lost", times, exog, tags, odds_ratio, alpha, method)

    def _average(
        self,
        link: str,
        times: Numbers,
        exog: Exog,
        tags: Tags,
        odds_ratio: float | None,
        alpha: float,
        method: str,
    ) -> pd.DataFrame:
        check_alpha(alpha)
        if exog is None:
            exog = groups_of_all(self)
        method = self._method_of_limits(method)
        weights = self._ranking["weight"]
        weights = weights[weights >= _NEGLIGIBLE]
        weights = weights / weights.sum()
        tables = []
        troubles = {}
        with Progress("Averaging", len(weights)) as progress:
            for name in weights.index:
                fit = self[name]
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    queries = view_of(fit).retention_queries(
                        times, exog, tags, link, odds_ratio=odds_ratio
                    )
                    tables.append(to_average(fit, queries, alpha, method))
                if caught:
                    troubles[name] = str(caught[0].message)
                progress()
        _warn_of_troubles(troubles, weights)
        return average(tables, weights.to_numpy(), alpha, tail_areas=True)

    def _method_of_limits(self, method: str) -> str:
        if method == "auto" and count_losses(records_of(self.best)) >= _LOSSES_FOR_WALD:
            return "wald"
        return method

    def _answer(
        self,
        alpha: float,
        method: str,
        unit: str | None,
        times: Numbers | None = None,
        tags: Tags = None,
    ) -> Answer:
        """Return the answer at `times` in the unit shown. The default answer is kept."""
        if times is not None or tags is not None:
            return Answer(self, alpha, method, unit, times, tags)
        key = (alpha, method, unit)
        if key not in self._answers:
            self._answers[key] = Answer(self, alpha, method, unit, None, None)
        return self._answers[key]

    @property
    def headline(self) -> str:
        """The answer in words, and the animals for which it holds, as `summary` opens with them."""
        answer = self._answer(0.05, "auto", None)
        return f"{answer.headline()} {answer.scope()}"

    def summary(self, alpha: float = 0.05, *, unit: str | None = None) -> Summary:
        """Give the answer in numbers and words, then the candidates and the cautions.

        Parameters
        ----------
        alpha : float
            1 less the confidence level.
        unit : str, optional
            The unit of time to show, as in `TagLossResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return self._answer(alpha, "auto", unit).summary()

    def report(
        self,
        path: FilePath,
        *,
        title: str = "Tag shedding",
        times: Numbers | None = None,
        tags: Tags = None,
        unit: str | None = None,
        alpha: float = 0.05,
        method: str = "auto",
        figures: bool = True,
        nrep: int = 0,
        seed: Seed = None,
    ) -> Path:
        """Write the averaged answer, the candidates and the methods, and then the best model.

        Parameters
        ----------
        path, title, times, tags, unit, alpha, method, figures, nrep, seed
            As in `tagloss.report`.

        Returns
        -------
        pathlib.Path
            The file written.
        """
        check_path(path)
        averaged = self._answer(alpha, method, unit, times, tags).for_report()
        options = Options(unit, alpha, method, figures, nrep, seed, times, tags)
        return write_report({next(iter(self)): self.best}, path, title, options, averaged)


def _warn_of_troubles(troubles: Mapping[str, str], weights: pd.Series) -> None:
    """Warn once if the limits of some fits are in doubt, and they have weight enough to matter."""
    weight = weights[list(troubles)].sum()
    if weight >= _TROUBLING:
        warn(
            f"The limits of {listing(map(repr, troubles), 3)}, with a weight of {weight:.2f}, are "
            f"in doubt. {next(iter(troubles.values()))}",
            ConvergenceWarning,
        )
