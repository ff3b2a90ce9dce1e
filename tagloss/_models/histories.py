"""Survival and tag loss together, from capture histories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from tagloss._arrays import Array
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._design.trials import GivenTrials, read_trials, with_trial_formulas
from tagloss._errors import RecordError, TagLossError
from tagloss._formulas import syntax
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._histories import reading
from tagloss._histories.likelihood import build_likelihood
from tagloss._histories.model_data import Histories, Occasions
from tagloss._histories.occasions import (
    check_number_of_occasions,
    read_occasions,
    with_columns,
    with_seasons,
    with_times_of_header,
)
from tagloss._models.arguments import align, checked_fixed, column_types, select
from tagloss._models.base import Parts, TagLossModel
from tagloss._models.from_formula import dropping, refuse_keywords
from tagloss._results.histories import CaptureHistoryResults
from tagloss._tables import columns as _columns
from tagloss._types import Column, Table
from tagloss.records._codes import Codes, as_signs, counts_like_tags
from tagloss.records._fields import numbers, refusing_unstorable_cells
from tagloss.records._history_reading import read_histories
from tagloss.records._left_out import BARE
from tagloss.records._occasions import DEFAULT_UNIT, OCCASIONS, TIMES, choose_seasons
from tagloss.records._signs import as_table, history_columns

_UNSUPPORTED = {
    "animal": "each row is the whole history of its animals",
    "exact": "a loss is known only to lie between two occasions",
    "time": "give the time of each occasion with times=",
    "entry": "each history begins at its first sighting",
}


class CaptureHistory(TagLossModel):
    r"""Survival, detection and tag loss from capture histories (Laake et al. 2014).

    This is the Cormack-Jolly-Seber model, for animals that can lose their tags. ``survive`` is
    the chance of living through one unit of time, and ``detect`` that of being seen on an
    occasion. Both have a logit link, and one value unless they have a formula.

    Parameters
    ----------
    endog : array_like or DataFrame
        A history for each record, or a column for each occasion; see `from_formula`.
    exog : DataFrame, optional
        The covariates that `formula` uses.
    count, permanent, removed : array_like or scalar, optional
        For each record: its animals, whether they are known without their tags, and whether they
        were removed at their last sighting.
    formula, tags, codes, times, unit, dayfirst, occasions, curve, fixed, came_back, errors
        As in `from_formula`.
    trials, missing, eval_env
        As in `from_formula`.

    Attributes
    ----------
    problems : pandas.DataFrame
        The faulty rows that ``errors="drop"`` went on without, as in `tagloss.records.Records`.

    Notes
    -----
    The hidden state of an animal is the set of tags on it, or dead. Over an interval :math:`d` it
    lives with the chance :math:`\mathrm{survive}^d`, and its tags are shed as in the other models.
    An animal with no tags and no permanent mark cannot be seen. The likelihood is conditional on
    each first release, and takes no account of which tags went unread.

    **Tags.** A tag is taken to go unrecorded equally often whether it is there or not. An ``r`` or
    a ``+`` where there never was a tag is an extra tag. Only an animal with a permanent mark can be
    seen as ``--`` or ``rr``. If a code does not say whether the old or the new of two like tags was
    lost, ``retain`` and curves are refused. If every animal has a permanent mark, tag loss hides no
    survivor, unless ``detect`` uses ``alone``.

    **Ages.** In a formula for ``shed``, ``age`` is the animal's and not the tag's. If ``shed``
    changes with the occasion or that age, ``retention`` is refused: use `curve`.

    **Faulty rows.** Histories that lost their leading zeros, and negative counts outside an
    ``.inp`` file, are refused even with ``errors="drop"``. Histories that look like known-fate or
    live-dead data draw a warning. There can be 10,000 occasions, and 25 million intervals over the
    distinct histories.

    ``nobs`` counts the releases before the last occasion, as program MARK does. ``simulate`` leaves
    tags unrecorded, replaces them and removes animals as often as the data did.

    References
    ----------
    Laake, J. L., Johnson, D. S., Diefenbach, D. R. and Ternent, M. A. (2014). Hidden Markov model
    for dependent mark loss and survival estimation. *Journal of Agricultural, Biological, and
    Environmental Statistics* 19.

    Examples
    --------
    >>> import tagloss.formula.api as tlf
    >>> seen = ["++,++,++", "++,0,+-", "++,-+,0", "++,++,0", "++,0,0", "0,++,++", "0,++,0"]
    >>> table = {"history": seen, "count": [20, 4, 6, 15, 30, 25, 25]}
    >>> model = tlf.histories("shed ~ 1", table, tags="LR")
    >>> model.fit().rates()["parameter"].tolist()
    ['shed', 'survive', 'detect']
    """

    _parts = Parts(Occasions, reading.OWN, Histories, CaptureHistoryResults)

    def __init__(
        self,
        endog: Column | pd.DataFrame,
        exog: Table | None = None,
        *,
        formula: Formulas = None,
        tags: str | Sequence[str] | None = None,
        codes: Codes | None = None,
        times: Column | None = None,
        unit: str = DEFAULT_UNIT,
        dayfirst: bool | None = None,
        occasions: Table | None = None,
        count: Column | int | None = None,
        permanent: Column | bool | None = None,
        removed: Column | bool | None = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        came_back: str = "problem",
        errors: str = "raise",
        missing: str = "drop",
        eval_env: object = 0,
    ) -> None:
        if formula is None and exog is not None:
            raise TagLossError("exog needs formula=, to say which parameters its columns act on.")
        given = {"count": count, "permanent": permanent, "removed": removed}
        written, roles, data = _on_one_index(endog, exog, given)
        formulas = syntax.parse(formula)
        fixed = checked_fixed(fixed)
        formulas = with_trial_formulas(formulas, fixed, read_trials(trials))
        reading.check_supported(formulas, fixed, data.columns, tagged=tags is not None)

        header = [column.name for column in written]
        data = with_times_of_header(data, header, dayfirst, timed=times is not None)
        study, faults = read_histories(
            data,
            written,
            roles,
            tags=tags,
            codes=codes,
            times=times,
            unit=unit,
            dayfirst=dayfirst,
            came_back=came_back,
            errors=errors,
        )
        check_number_of_occasions(len(study.moments))
        seasons = choose_seasons(data, times, unit, dayfirst, len(study.moments))
        left_out = _count_faulty(faults, len(data), study.position, roles.get("count"))

        by_occasion = read_occasions(occasions, seasons, dayfirst)
        study, covariates, namespace, incomplete = reading.add_covariates(
            study, formulas, fixed, data, by_occasion, capture(eval_env), missing
        )
        if count is None:
            in_roles = [column.name for column in roles.values()]
            _columns.warn_of_unused_counts(data, [*header, *in_roles, *study.covariates])

        parameters = reading.history_parameters(study, formulas, fixed, curve)
        told_apart = codes is None or as_signs(codes, np.array(study.types, dtype=object))[1]
        reading.check_retagging(parameters, study, told_apart)
        likelihood = build_likelihood(parameters, study, namespace, column_types(covariates))
        if fixed:
            _columns.check_rows(
                written[0].iloc[study.position],
                np.isinf(likelihood.terms(likelihood.domain.first_start).value),
                f"a history that fixed={fixed} rules out",
                "Free the parameter, or correct those rows.",
            )

        names: dict[str, Any] = {role: column.name for role, column in roles.items()}
        names["history"] = header if len(header) > 1 else header[0]
        table = with_seasons(_own_copy(data, [*written, *roles.values()]), seasons)
        model_data = Histories(likelihood, table, names, left_out | incomplete, faults)
        counted = codes is not None and counts_like_tags(codes, study.types)
        self._start(
            model_data,
            trials=trials,
            occasion_times=study.moments,
            like_tags_counted=counted or None,
        )

    @property
    def problems(self) -> pd.DataFrame:
        """The faulty rows that were left out, with the reason for each."""
        return cast(Histories, self._setup.model_data).faults

    @classmethod
    def from_formula(
        cls,
        formula: Formulas,
        data: pd.DataFrame | Sequence[str] | Sequence[Sequence[object]] | Array,
        history: str | Sequence[str] = "history",
        *,
        subset: Column | None = None,
        drop_cols: str | Sequence[str] | None = None,
        tags: str | Sequence[str] | None = None,
        codes: Codes | None = None,
        times: Column | None = None,
        unit: str = DEFAULT_UNIT,
        dayfirst: bool | None = None,
        occasions: Table | None = None,
        count: str | None = None,
        permanent: bool | str | None = None,
        removed: str | None = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        trials: GivenTrials = None,
        came_back: str = "problem",
        errors: str = "raise",
        missing: str = "drop",
        eval_env: object = 0,
        **keywords: Any,
    ) -> CaptureHistory:
        """Build the model of survival and tag loss from formulas and a table of histories.

        Parameters
        ----------
        formula : str or list of str
            Formulas for ``survive``, ``detect``, ``shed``, ``retain`` and a curve's parameters.
            Beside columns they can use ``occasion`` and ``cohort``, which count occasions from 1,
            and ``age``, the time since first release. ``survive`` and ``shed`` take these at the
            start of each interval. A tag's parameters can use ``tag``, and ``shed`` and ``detect``
            can use ``alone``, which is 1 while an animal has exactly one tag.
        data : pandas.DataFrame, list or array
            A table with a row for each animal, or for several like animals; or the histories alone,
            as texts, or as a matrix or a list of lists with a column for each occasion.
        history : str or list of str
            The column of histories, such as ``++,0,+-,uu`` or ``1011``, or a column for each
            occasion. An occasion is ``0`` if the animal was not seen, and a dot if it was not
            looked for. Otherwise it has a sign for each tag: ``+`` present, ``-`` lost, ``r`` gone
            and replaced then, ``u`` or ``?`` not recorded. ``1`` is a sighting whose tags were not
            recorded. A blank is a dot if the table writes its zeros, and otherwise a ``0``.
        subset : array_like, optional
            The rows to use.
        drop_cols : list of str, optional
            Columns to leave out of the designs: ``length`` in every formula, or ``shed.length``.
        tags : str or list of str, optional
            The type of the tag behind each of up to three signs: ``"LR"``, ``"AA"`` or
            ``["dart", "roto"]``. Without it, histories are 0 and 1, and nothing is shed.
        codes : dict, optional
            For histories such as ``2201``, the meaning of each code, as in
            `tagloss.records.from_histories`: signs, a label, or a pair of labels for retagging.
        times : list of numbers or dates, optional
            When each occasion took place. By default these are the seasons of a table from
            `tagloss.records.to_histories` or `simulate`, or the years or dates that head the
            columns of `history`. Otherwise the occasions are one unit of time apart.
        unit, dayfirst
            As in `tagloss.records.from_status`. With times that are numbers, `unit` names theirs.
        occasions : DataFrame or dict, optional
            Covariates with a value for each occasion, such as effort. Rows are matched by season
            if the index, or a column such as ``season``, ``year``, ``date`` or ``occasion``, names
            it. Otherwise they are taken in order.
        count : str, optional
            The column of animals with each history. By default ``count``, if there is one.
        permanent : bool or str, optional
            Whether animals are recognised without their tags, or the column that says so, perhaps
            in words such as ``brand`` and ``none``. By default ``permanent``, if there is one.
        removed : str, optional
            The column that marks animals that were not let go at their last sighting. By default
            ``removed``, if there is one.
        curve : str, Curve or dict
            The retention curve over tag age, as in the other models.
        fixed : dict, optional
            Natural-scale values at which to hold parameters. A value may name a column of `data`
            or of `occasions`: where that is blank, the parameter is estimated.
        trials : dict, optional
            Side experiments on ``retain`` or ``detect``, as successes and trials:
            ``{'retain': (45, 50)}``. They join the likelihood.
        came_back : {'problem', 'overlooked'}
            Whether a tag that is seen after it was noted as lost is a fault, or had stayed on.
        errors : {'raise', 'drop'}
            Whether faulty rows raise a `RecordError`, or are left out with a warning.
        missing : {'drop', 'raise', 'none'}
            Whether to leave out rows that lack a covariate, with a warning. ``none`` raises too.
        eval_env : int, dict or patsy.EvalEnvironment
            Where formulas find your functions and variables; 0 is the calling scope.
        **keywords
            Passed to the constructor of a subclass.

        Returns
        -------
        CaptureHistory
        """
        refuse_keywords(cls, keywords, **_UNSUPPORTED)
        whole, names = as_table(data, history)
        if isinstance(data, pd.Series):
            whole = _with_times_of(data, cast(pd.DataFrame, whole))
        table = select(cast(Table, whole), subset)
        roles = _columns.role_columns(table, count=count, permanent=permanent, removed=removed)
        written = history_columns(table, names, roles.values())
        endog = written[0] if len(written) == 1 else table[[column.name for column in written]]
        if trials is not None:
            # Otherwise the constructor of a subclass need not know of it.
            keywords["trials"] = trials
        return dropping(cls, drop_cols)(
            endog,
            table,
            formula=formula or "",
            tags=tags,
            codes=codes,
            times=times,
            unit=unit,
            dayfirst=dayfirst,
            occasions=occasions,
            curve=curve,
            fixed=fixed,
            came_back=came_back,
            errors=errors,
            missing=missing,
            eval_env=capture(eval_env),
            **roles,
            **keywords,
        )

    def ignoring_tag_loss(self) -> TagLossModel:
        """Return the plain Cormack-Jolly-Seber model of the same sightings, with nothing shed.

        It has this model's formulas for ``survive`` and ``detect``, without any term in ``alone``.
        """
        model_data = cast(Histories, self._setup.built_in("Ignoring tag loss"))
        return self._with_data(model_data.without_tags())


@refusing_unstorable_cells
def _on_one_index(
    endog: Column | pd.DataFrame, exog: Table | None, roles: dict[str, Any]
) -> tuple[list[pd.Series], dict[str, pd.Series], pd.DataFrame]:
    """Return the columns of the histories, those of the roles, and the table of covariates."""
    carried = None
    if np.ndim(endog) == 1:
        histories = {"history": endog}
    elif isinstance(endog, pd.DataFrame):
        # A simulated table has its times beside its occasions.
        carried = endog.get(OCCASIONS)
        occasions = [column for name, column in endog.items() if name != OCCASIONS]
        histories = {f"occasion {k}": column for k, column in enumerate(occasions, 1)}
    elif np.ndim(endog) == 2:
        histories = {f"occasion {k}": column for k, column in enumerate(np.asarray(endog).T, 1)}
    else:
        raise RecordError("endog needs a history for each record, such as ['++,0,+-', '0,++,++'].")
    check_number_of_occasions(len(histories))
    given = {role: value for role, value in roles.items() if value is not None}
    columns, data = align(histories | given, None if exog is None else _columns.as_frame(exog))
    if carried is not None and OCCASIONS not in data:
        data = with_columns(data, [carried])
    written = [columns[name] for name in histories]
    return written, {role: columns[role] for role in given}, _with_times_of(endog, data)


def _with_times_of(histories: object, table: pd.DataFrame) -> pd.DataFrame:
    """Give a table the times that a column of histories kept when it was taken from its own."""
    times = getattr(histories, "attrs", {}).get(TIMES)
    if times is None or TIMES in table.attrs:
        return table
    table = table.copy(deep=False)
    table.attrs = {**table.attrs, TIMES: times}
    return table


def _own_copy(data: pd.DataFrame, columns: Sequence[pd.Series]) -> pd.DataFrame:
    """Return the table, safe from the caller's later changes, with any of `columns` it lacks."""
    # From version 3, pandas copies by itself whatever is changed.
    table = data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    lacking = [column for column in columns if column.name not in table]
    return with_columns(table, lacking) if lacking else table


def _count_faulty(
    faults: pd.DataFrame, size: int, used: Array, count: pd.Series | None
) -> dict[str, tuple[int, int]]:
    """Count the faulty rows that were left out whole, and their animals, in a table of `size`."""
    rows = int((faults["reason"] != BARE).sum())
    if not rows:
        return {}
    animals = np.ones(size) if count is None else np.abs(np.nan_to_num(numbers(count)))
    return {"a faulty history": (rows, int(animals.sum() - animals[used].sum()))}
