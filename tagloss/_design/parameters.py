"""Which formula or fixed value stands behind each parameter of each tag type."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from tagloss._errors import FormulaError, RecordError, listing
from tagloss._formulas.snapshot import snapshot
from tagloss._formulas.syntax import TAG_STATES, Formula, crossed_factors
from tagloss._labels import Combination, Notation, contains, tag_type
from tagloss._retention.curves import Curve, ExactCurve, Parameter
from tagloss._retention.dependence import DEPENDENCES, dependence_parameters
from tagloss._retention.named_curves import NAMED_CURVES
from tagloss._retention.outcomes import Outcomes
from tagloss._retention.own_curves import OwnCurve

# A parameter and what it is for: a tag type, the tags on a reported animal, or everything (None).
Key = tuple[str, Any]
CurveChoice = str | Curve | Mapping[str, str | Curve]
Fixed = Mapping[str, float | str] | None
RETAIN = Parameter("logit", zero=False, states=("tag", "double"))
REPORT = Parameter(states=("double",), timed=True)
SD = Parameter(start=0.5, states=())
_RESERVED = ("time", "retain", "report", "total", "fishing", "natural")
_REPORTING = ("report", "report_double")
_MOST_EFFECTS = 2


@dataclass(frozen=True)
class Source:
    """A parameter's formula, and its fixed value or the column that holds some rows fixed."""

    meaning: Parameter
    formula: str | None
    held: float | str | None

    @property
    def link(self) -> str:
        """The parameter's link."""
        return self.meaning.link


@dataclass(frozen=True)
class Parameters:
    """The resolved parameters of a model.

    `clock` is the variable that runs with tag age, if any: ``time``, or ``age`` in whole years.
    `own` lists the model's own parameters, such as mortality. `random` names the standard deviation
    of each formula with a random intercept for `group`.
    """

    notation: Notation
    curves: dict[str, ExactCurve]
    formulas: dict[str, Formula]
    sources: dict[Key, Source]
    fixed: dict[str, float | str]
    clock: str | None = None
    own: tuple[str, ...] = ()
    group: str | None = None
    random: dict[str, str] = field(default_factory=dict)

    @cached_property
    def dependence(self) -> type[Outcomes]:
        """How the tags on an animal depend on each other."""
        named = {name for name, target in self.sources if target is None}
        for (_, target), source in self.sources.items():
            if isinstance(target, str) and source.formula:
                named |= set(TAG_STATES) & set(self.formulas[source.formula].variables)
        chosen = [kind for kind in DEPENDENCES.values() if kind.name in named]
        if len(chosen) > 1:
            raise FormulaError(
                f"{' and '.join(kind.name for kind in chosen)} cannot be combined: each explains "
                "the same excess of animals that lose all their tags. Fit each, and compare them."
            )
        return chosen[0] if chosen else Outcomes

    @cached_property
    def timed(self) -> bool:
        """Whether a formula makes shedding change with tag age."""
        formulas = self.formulas.items()
        return any(self.clock in x.variables and not self.meaning_of(k).timed for k, x in formulas)

    def clock_of(self, formula: str) -> str | None:
        """Return the variable that can run with time in a formula."""
        return "time" if self.meaning_of(formula).timed else self.clock

    @property
    def reports(self) -> dict[str, Source]:
        """The relative reporting rates, by name."""
        return {self.name(key): x for key, x in self.sources.items() if key[0] in _REPORTING}

    @property
    def held_columns(self) -> set[str]:
        """The columns that hold a parameter fixed, in some rows or in all."""
        return {source.held for source in self.sources.values() if isinstance(source.held, str)}

    def name(self, key: Key) -> str:
        """Spell a key as a left side."""
        parameter, target = key
        if target is None:
            return parameter
        return f"{parameter}_{target if isinstance(target, str) else self.notation.format(target)}"

    def keys_of(self, formula: str) -> list[Key]:
        """List what a formula stands behind."""
        return [key for key, source in self.sources.items() if source.formula == formula]

    def parameter_of(self, formula: str) -> str:
        """Return the parameter that a formula models: ``shed`` for ``shed_A``."""
        return self.keys_of(formula)[0][0]

    def meaning_of(self, formula: str) -> Parameter:
        """Return what a formula's left side means."""
        return self.sources[self.keys_of(formula)[0]].meaning

    def link_of(self, formula: str) -> str:
        """Return a formula's link."""
        return self.meaning_of(formula).link

    def reporting(self, kept: Combination) -> list[Key]:
        """List the factors of the reporting rate of an animal that carries `kept`."""
        candidates = [("report", kept)] + [("report", kept[:1])] * (len(set(kept)) == 1)
        keys: list[Key] = [key for key in candidates if key in self.sources][:1]
        if len(kept) > 1 and ("report_double", None) in self.sources:
            keys.append(("report_double", None))
        return keys


def choose_curves(choice: CurveChoice, types: Sequence[str]) -> dict[str, ExactCurve]:
    """Return each tag type's curve; types that a mapping leaves out are exponential."""
    if not isinstance(choice, Mapping):
        return dict.fromkeys(types, _curve(choice))
    chosen = {tag_type(name): value for name, value in choice.items()}
    if unknown := sorted(set(chosen) - set(types)):
        raise FormulaError(
            f"curve= names the unknown tag type {listing(unknown)}. The types are {listing(types)}."
        )
    return {name: _curve(chosen.get(name, "exponential")) for name in types}


def _curve(choice: Any) -> ExactCurve:
    if isinstance(choice, str) and choice.lower() in NAMED_CURVES:
        return NAMED_CURVES[choice.lower()]()
    if not isinstance(choice, Curve):
        raise FormulaError(
            f"Unknown curve {choice!r}. Choose from {listing(NAMED_CURVES)}, Piecewise(breaks), "
            "or an instance of your own Curve."
        )
    curve = on_jets(snapshot(choice))
    links = {name: each.link for name, each in curve.parameters.items()}
    if isinstance(curve, OwnCurve) and (
        (curve.integrated and type(choice).hazard is Curve.hazard)
        or not links
        or set(links) & set(_RESERVED)
        or set(choice.links) - set(links)
        or set(links.values()) - {"log", "logit", "identity"}
    ):
        raise FormulaError(
            f"The curve {choice!r} must define log_retention(self, time, shed, ...) or "
            f"hazard(self, time, shed, ...), with no parameter named {listing(_RESERVED)}, and "
            "with links log, logit or identity."
        )
    return curve


def on_jets(curve: Curve) -> ExactCurve:
    """Return a curve as the likelihoods need it."""
    exact = isinstance(curve, ExactCurve) and type(curve).log_retention is ExactCurve.log_retention
    return cast(ExactCurve, curve) if exact else OwnCurve(curve)


class _Vocabulary:
    """The left sides that make sense for an experiment."""

    def __init__(
        self,
        curves: Mapping[str, ExactCurve],
        releases: Iterable[Combination],
        notation: Notation,
        own: Mapping[str, Parameter],
        reporting: bool,
    ) -> None:
        self._releases, self._notation, self._reporting = list(releases), notation, reporting
        self.meanings: dict[Key, Parameter] = {}
        for tag, curve in curves.items():
            self.meanings |= {(name, tag): each for name, each in curve.parameters.items()}
        self.meanings |= {("retain", tag): RETAIN for tag in curves}
        self._per_tag = list(dict.fromkeys(name for name, _ in self.meanings))
        whole = {**own, **({"report_double": REPORT} if reporting else {})}
        whole |= dependence_parameters()
        self.whole = {name: each for name, each in whole.items() if name not in self._per_tag}
        self._types = list(curves)

    def key(self, left: str) -> Key:
        """Read a left side."""
        for name in [*self._per_tag, *self.whole]:
            if left.lower() == name.lower():
                return name, None
        for name in sorted(self._per_tag, key=len, reverse=True):
            target = tag_type(left[len(name) + 1 :])
            if left.lower().startswith(f"{name.lower()}_") and (name, target) in self.meanings:
                return name, target
        if self._reporting and left.lower().startswith("report_"):
            try:
                kept = self._notation.parse(left[len("report_") :])
            except RecordError:
                kept = ()
            if kept and any(contains(tags, kept) for tags in self._releases):
                return "report", kept
        valid = [*self._per_tag, *(f"{name}_{tag}" for name, tag in self.meanings), *self.whole]
        if self._reporting:
            labels = [*self._types, *map(self._notation.format, self._releases)]
            valid += [f"report_{label}" for label in dict.fromkeys(labels)]
        elsewhere = left in ("survive", "detect")
        raise FormulaError(
            f"Unknown parameter or tag type in {left!r}. The tag types in the usable rows are "
            f"{listing(self._types)}, and the parameters are {listing(valid, 40)}."
            + " Survival and detection come from capture histories: use tlf.histories."
            * elsewhere
        )

    def keyed(self, items: Iterable[tuple[str, Any]]) -> dict[Key, Any]:
        """Index formulas or fixed values by key."""
        result: dict[Key, Any] = {}
        for left, item in items:
            if self.key(left) in result:
                raise FormulaError(f"{left} is given twice. Keep one.")
            result[self.key(left)] = item
        return result


def resolve(
    formulas: Sequence[Formula],
    fixed: Mapping[str, float | str],
    curves: dict[str, ExactCurve],
    releases: Iterable[Combination],
    notation: Notation,
    *,
    clock: str | None = None,
    own: Mapping[str, Parameter] | None = None,
    reporting: bool = True,
    complete: Collection[str] = (),
) -> Parameters:
    """Apply the formula language's rules of precedence, and its defaults.

    A model has all its `own` parameters, and may have `reporting` rates.
    `complete` lists the columns of fixed values that leave no row to estimate.
    """
    vocabulary = _Vocabulary(curves, releases, notation, own or {}, reporting)
    result = Parameters(notation, curves, {}, {}, dict(fixed), clock, tuple(own or ()))
    written = {
        key: replace(formula, name=result.name(key))
        for key, formula in vocabulary.keyed((f.name, f) for f in formulas).items()
    }
    sds = {sd_name(formula) for formula in written.values() if formula.group}
    held = vocabulary.keyed(item for item in fixed.items() if item[0] not in sds)
    meanings = dict(vocabulary.meanings)
    for key in [*written, *held, *((name, None) for name in result.own)]:
        if key[0] == "report" or key[0] in vocabulary.whole:
            meanings[key] = vocabulary.whole.get(key[0], REPORT)
    rates: dict[str, Formula] = {}
    others: dict[str, Formula] = {}
    for key, meaning in meanings.items():
        bare = (key[0], None)
        formula, value = written.get(key, written.get(bare)), held.get(key, held.get(bare))
        if isinstance(value, float):
            if key in written and key not in held:
                value = None
            else:
                formula = None
                check_held(result.name(key), meaning, np.array([value], dtype=float))
        if formula is None and not isinstance(value, float) and value not in complete:
            if key[0] == "retain" and value is None:
                continue
            is_rate = key[1] in curves and key[0] == next(iter(curves[key[1]].parameters))
            kinds = {type(curve) for curve in curves.values() if key[0] in curve.parameters}
            apart = is_rate or len(kinds) > 1 or key in held
            formula = Formula(result.name(key if apart else bare), "1")
            (rates if is_rate else others)[formula.name] = formula
        if not (key[0] == "retain" and value == 1):
            result.sources[key] = Source(meaning, formula and formula.name, value)
    result.formulas.update({**rates, **{f.name: f for f in written.values()}, **others})
    _check_formulas(result)
    return _with_random_effects(result)


def sd_name(formula: Formula) -> str:
    """Name the standard deviation of a formula's random intercept."""
    return f"{formula.name}.sd({formula.group})"


def _with_random_effects(parameters: Parameters) -> Parameters:
    """Add a parameter for each random intercept, after its formula's."""
    grouped = [formula for formula in parameters.formulas.values() if formula.group]
    if not grouped:
        return parameters
    if len({formula.group for formula in grouped}) > 1:
        raise crossed_factors(f"'{'; '.join(map(str, grouped))}'")
    if len(grouped) > _MOST_EFFECTS:
        raise FormulaError(
            f"At most {_MOST_EFFECTS} formulas can have a random intercept. Tag types can share "
            "one, as in 'shed ~ tag + (1 | tagger)'."
        )
    formulas, sources = {}, dict(parameters.sources)
    for name, formula in parameters.formulas.items():
        formulas[name] = formula
        if formula.group:
            _check_random(parameters, formula)
            sd, held = sd_name(formula), parameters.fixed.get(sd_name(formula))
            if isinstance(held, str):
                raise FormulaError(f"fixed= can hold {sd} only at one number.")
            if held is None:
                formulas[sd] = Formula(sd, "1")
            else:
                check_held(sd, SD, np.array([held]))
            sources[sd, None] = Source(SD, sd if held is None else None, held)
    random = {formula.name: sd_name(formula) for formula in grouped}
    return replace(
        parameters, formulas=formulas, sources=sources, group=grouped[0].group, random=random
    )


def _check_random(parameters: Parameters, formula: Formula) -> None:
    keys = parameters.keys_of(formula.name)
    (name, tag), source = keys[0], parameters.sources[keys[0]]
    rate = isinstance(tag, str) and name == next(iter(parameters.curves[tag].parameters))
    if not (rate or name == "retain"):
        problem = "only shed, retain and annual can have one"
    elif source.link == "additive":
        problem = 'it could make an additive hazard negative. Use link="log"'
    elif any(parameters.sources[key].held is not None for key in keys):
        problem = "a column of fixed= holds that parameter in some rows. Fit those rows apart"
    elif formula.group in (*TAG_STATES, parameters.clock):
        problem = f"{formula.group} is not a group of animals. Make it an ordinary term"
    else:
        return
    raise FormulaError(f"'{formula}' cannot have a random intercept: {problem}.")


def check_held(name: str, meaning: Parameter, values: Any) -> None:
    """Refuse fixed values outside a parameter's range."""
    link, zero_allowed = meaning.link, meaning.zero
    top = 1.0 if link == "logit" else np.inf
    good = np.isfinite(values)
    if link != "identity":
        good &= (values <= top) & ((values >= 0) if zero_allowed else (values > 0))
    if not good.all():
        allowed = ("0 or more" if zero_allowed else "above 0") + " and at most 1" * (top == 1)
        raise FormulaError(
            f"fixed= holds {name} at {values[~good][0]:g}. Values are on the natural scale, and "
            f"this one must be finite, {allowed}."
        )


def _check_formulas(parameters: Parameters) -> None:
    for name, formula in parameters.formulas.items():
        keys = parameters.keys_of(name)
        if not keys:
            raise FormulaError(
                f"The formula '{formula}' is left with nothing to estimate: what it names is "
                "fixed, or has a formula for each tag type. Drop one or the other."
            )
        if len({parameters.sources[key].link for key in keys}) > 1:
            raise FormulaError(
                f"The curves give {name} different links. Write a formula for each tag type."
            )
        refused = set(TAG_STATES) - set(parameters.meaning_of(name).states)
        for variable in refused & set(formula.variables):
            raise FormulaError(
                f"'{formula}' cannot use {variable}: tag belongs to the parameters of a tag, and "
                "alone to those of its curve, such as shed."
            )
