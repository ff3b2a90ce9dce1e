"""Survival and tag loss together, from capture histories."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagloss import _columns
from tagloss._arrays import Array
from tagloss._design.parameters import CurveChoice, Fixed
from tagloss._errors import RecordError, TagLossError
from tagloss._formulas import syntax
from tagloss._formulas.adapter import capture
from tagloss._formulas.syntax import Formulas
from tagloss._histories import reading
from tagloss._histories.building import build_histories
from tagloss._histories.problem import Histories, Occasions, histories_of
from tagloss._inference.approach import approach
from tagloss._inference.objective import Objective
from tagloss._inference.restriction import Restriction
from tagloss._inference.search import Maximum
from tagloss._models.arguments import align, checked_fixed, column_types, select
from tagloss._models.base import Parts, TagLossModel
from tagloss._models.habits import dropping, refuse_keywords
from tagloss._numerics.optimizer import MAXITER
from tagloss._results.histories import CaptureHistoryResults, history_chances
from tagloss.records._encounters import TIMES, read_encounters
from tagloss.records._fields import columns_named, numbers
from tagloss.records._problems import BARE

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
    formula, tags, times, unit, dayfirst, occasions, curve, fixed, came_back, errors, missing
        As in `from_formula`.
    eval_env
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

    References
    ----------
    Laake, J. L., Johnson, D. S., Diefenbach, D. R. and Ternent, M. A. (2014). Hidden Markov model
    for dependent mark loss and survival estimation. *Journal of Agricultural, Biological, and
    Environmental Statistics* 19.

    Examples
    --------
    >>> import tagloss
    >>> seen = ["++,++,++", "++,0,+-", "++,-+,0", "++,++,0", "++,0,0", "0,++,++", "0,++,0"]
    >>> model = tagloss.CaptureHistory(
    ...     seen, tags="LR", count=[20, 4, 6, 15, 30, 25, 25], formula="shed ~ 1"
    ... )
    >>> model.fit().rates()["parameter"].tolist()
    ['shed', 'survive', 'detect']
    """

    _parts = Parts(Occasions, reading.OWN, Histories, CaptureHistoryResults)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        formula: Formulas = None,
        tags: str | Sequence[str] | None = None,
        times: Sequence[Any] | None = None,
        unit: str = "years",
        dayfirst: bool | None = None,
        occasions: Any = None,
        count: Any = None,
        permanent: Any = None,
        removed: Any = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        came_back: str = "problem",
        errors: str = "raise",
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> None:
        if formula is None and exog is not None:
            raise TagLossError("exog needs formula=, to say which parameters its columns act on.")
        times = getattr(exog, "attrs", {}).get(TIMES) if times is None else times
        given = {"count": count, "permanent": permanent, "removed": removed}
        shown, roles, data = _columns_of(endog, exog, given)
        formulas, held = syntax.parse(formula), checked_fixed(fixed)
        reading.check_supported(formulas, held, list(data.columns), tags is not None)
        options: dict[str, Any] = {"unit": unit, "dayfirst": dayfirst, "came_back": came_back}
        study, problems = read_encounters(
            data, shown, roles, tags=tags, times=times, errors=errors, **options
        )
        left_out = _set_aside(problems, data, study.position, roles.get("count"))
        study, columns, namespace, incomplete = reading.with_covariates(
            study,
            formulas,
            [name for name in held.values() if isinstance(name, str)],
            data,
            reading.read_occasions(occasions, len(study.moments), data),
            capture(eval_env),
            missing,
        )
        parameters = reading.history_parameters(study, formulas, held, curve)
        likelihood = build_histories(parameters, study, namespace, column_types(columns))
        if held:
            _columns.check_rows(
                shown[0].iloc[study.position],
                np.isinf(likelihood.terms(likelihood.domain.neutral).value),
                f"a history that fixed={held} rules out",
                "Free the parameter, or correct those rows.",
            )
        names = {role: column.name for role, column in roles.items()}
        names["history"] = [x.name for x in shown] if len(shown) > 1 else shown[0].name
        source = data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
        if added := {x.name: x for x in (*shown, *roles.values()) if x.name not in source}:
            # Joined at once, since there can be hundreds of occasions.
            source = pd.concat([source, pd.DataFrame(added, index=source.index)], axis=1)
            source.attrs = dict(data.attrs)
        problem = Histories(likelihood, source, names, left_out | incomplete, problems)
        self._start(problem, occasion_times=study.moments)

    @property
    def problems(self) -> pd.DataFrame:
        """The faulty rows that were left out, with the reason for each."""
        problem: Any = self._setup.problem
        return problem.faults

    @classmethod
    def from_formula(
        cls,
        formula: Formulas,
        data: pd.DataFrame | Sequence[str],
        history: str | Sequence[str] = "history",
        *,
        subset: Any = None,
        drop_cols: Any = None,
        tags: str | Sequence[str] | None = None,
        times: Sequence[Any] | None = None,
        unit: str = "years",
        dayfirst: bool | None = None,
        occasions: Any = None,
        count: str | None = None,
        permanent: bool | str | None = None,
        removed: str | None = None,
        curve: CurveChoice = "exponential",
        fixed: Fixed = None,
        came_back: str = "problem",
        errors: str = "raise",
        missing: str = "drop",
        eval_env: Any = 0,
        **keywords: Any,
    ) -> CaptureHistory:
        """Build the model of survival and tag loss from formulas and a table of histories.

        Parameters
        ----------
        formula : str or list of str
            Formulas for ``survive``, ``detect``, ``shed``, ``retain`` and a curve's parameters.
            Beside columns they can use ``occasion`` and ``cohort``, which count occasions from 1,
            and ``age``, the time since release. ``survive`` and ``shed`` take these at the start
            of each interval. A tag's parameters can use ``tag``, and ``shed`` and ``detect`` can
            use ``alone``, which is 1 while an animal has exactly one tag.
        data : pandas.DataFrame or list of str
            A table with a row for each animal, or for several like animals; or the histories alone.
        history : str or list of str
            The column of histories, such as ``++,0,+-,uu`` or ``1011``, or a column for each
            occasion. An occasion is ``0`` if the animal was not seen, and otherwise has a sign for
            each tag: ``+`` present, ``-`` lost, ``u`` or ``?`` not recorded. ``1`` is a sighting
            whose tags were not recorded.
        subset : array_like, optional
            The rows to use.
        drop_cols : list of str, optional
            Columns to leave out of the designs: ``length`` in every formula, or ``shed.length``.
        tags : str or list of str, optional
            The type of the tag behind each of up to three signs: ``"LR"``, ``"AA"`` or
            ``["dart", "roto"]``. Without it, histories are 0 and 1, and nothing is shed.
        times : list of numbers or dates, optional
            When each occasion took place. By default they are one unit of time apart, or the
            seasons of a table from `tagloss.records.to_histories`.
        unit, dayfirst
            As in `tagloss.records.from_status`, if `times` holds dates.
        occasions : DataFrame or dict, optional
            Covariates with a value for each occasion, such as effort.
        count : str, optional
            The column of animals with each history. By default ``count``, if there is one.
        permanent : bool or str, optional
            Whether animals are recognised without their tags, or the column that says so. By
            default ``permanent``, if there is one.
        removed : str, optional
            The column that marks animals that were not let go at their last sighting. By default
            ``removed``, if there is one.
        curve : str, Curve or dict
            The retention curve over tag age, as in the other models.
        fixed : dict, optional
            Natural-scale values at which to hold parameters. A value may name a column of `data`
            or of `occasions`: where that is blank, the parameter is estimated.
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
        if isinstance(data, list | tuple | np.ndarray | pd.Series):
            data = pd.DataFrame({history: data})
        table = select(data, subset)
        shown = columns_named(table, history, "history")
        roles = _columns.role_columns(table, count=count, permanent=permanent, removed=removed)
        return dropping(cls, drop_cols)(
            shown[0] if len(shown) == 1 else table[[column.name for column in shown]],
            table,
            formula=formula or "",
            tags=tags,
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

    def _search(
        self,
        climb: Callable[[Objective, list[Array]], Maximum],
        given: list[Array],
        maxiter: int,
        free: Restriction,
    ) -> tuple[TagLossModel, Maximum]:
        def quicker(objective: Objective, starts: list[Array]) -> Maximum:
            return climb(*approach(objective, starts))

        usual = maxiter >= MAXITER and not self._setup.overridden
        return super()._search(quicker if usual else climb, given, maxiter, free)

    def ignoring_tag_loss(self) -> TagLossModel:
        """Return the plain Cormack-Jolly-Seber model of the same sightings, with nothing shed.

        It has this model's formulas for ``survive`` and ``detect``, without any term in ``alone``.
        """
        problem = histories_of(self._setup, "Ignoring tag loss")
        return self._with_problem(problem.without_tags())

    def predict(self, params: Any, exog: Any = None) -> pd.Series:
        """Return the chance of each record's history at `params`, given its release."""
        return history_chances(self._setup, self._scaled(params), exog)


def _columns_of(
    endog: Any, exog: Any, roles: dict[str, Any]
) -> tuple[list[pd.Series], dict[str, pd.Series], pd.DataFrame]:
    """Return the columns of the histories, those of the roles and the covariates, on one index."""
    if np.ndim(endog) not in (1, 2):
        raise RecordError("endog needs a history for each record, such as ['++,0,+-', '0,++,++'].")
    parts = {"history": endog}
    if np.ndim(endog) == 2:
        named = isinstance(endog, pd.DataFrame)
        cells = endog.items() if named else enumerate(np.asarray(endog).T)
        parts = {f"occasion {k}": column for k, (_, column) in enumerate(cells, 1)}
    given = {role: value for role, value in roles.items() if value is not None}
    columns, data = align(parts | given, None if exog is None else _columns.as_frame(exog))
    return [columns[name] for name in parts], {role: columns[role] for role in given}, data


def _set_aside(
    problems: pd.DataFrame, data: pd.DataFrame, used: Any, count: pd.Series | None
) -> dict[str, tuple[int, int]]:
    """Count the faulty rows that were left out whole, and their animals."""
    rows = len(problems) - int((problems["reason"] == BARE).sum())
    if not rows:
        return {}
    counts = np.ones(len(data)) if count is None else np.abs(np.nan_to_num(numbers(count)))
    return {"a faulty history": (rows, int(counts.sum() - counts[used].sum()))}
