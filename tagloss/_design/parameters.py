"""Which formula or fixed value defines each parameter of each tag type."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from tagloss._arrays import Array
from tagloss._errors import FormulaError, RecordError, listing
from tagloss._formulas.scope import own_copy
from tagloss._formulas.syntax import TAG_STATES, Formula, crossed_factors
from tagloss._retention.curves import Curve, ExactCurve, Parameter
from tagloss._retention.dependence import DEPENDENCES, dependence_parameters
from tagloss._retention.named_curves import NAMED_CURVES
from tagloss._retention.outcomes import Outcomes
from tagloss._retention.own_curves import OwnCurve
from tagloss._tables.labels import Combination, Notation, contains, tag_type

# A parameter and what it is for: a tag type, the tags on a reported animal, or everything (None).
Key = tuple[str, Any]
CurveChoice = str | Curve | Mapping[str, str | Curve]
Fixed = Mapping[str, float | str] | None
_Given = TypeVar("_Given")

RETAIN = Parameter("logit", zero=False, states=("tag", "double"))
REPORT = Parameter(states=("double",), timed=True)
SD = Parameter(start=0.5, states=())
# Names that a user's own curve may not give to its parameters.
_RESERVED = ("time", "retain", "report", "total", "fishing", "natural")
_REPORTING = ("report", "report_double")
_MOST_RANDOM_EFFECTS = 2


@dataclass(frozen=True)
class Definition:
    """What gives a parameter its value: the name of a formula, a fixed value, or both.

    `fixed` is a fixed number, or the name of a column of them. Where that column is blank, the
    formula applies.
    """

    meaning: Parameter
    formula: str | None
    fixed: float | str | None

    @property
    def link(self) -> str:
        """The parameter's link."""
        return self.meaning.link


@dataclass(frozen=True)
class Parameters:
    """The parameters of a model, with every default filled in.

    Attributes
    ----------
    notation
        How combinations of tags are written.
    curves
        The retention curve of each tag type.
    formulas
        The formulas by their left sides, in the order of their coefficients.
    sources
        The definition of each parameter of each tag type. Several may share a formula.
    fixed
        ``fixed=`` as the user gave it.
    clock
        The variable that runs with tag age, if any: ``time``, or ``age`` in whole years.
    own
        The model's own parameters, such as mortality.
    group, random
        The column of a random intercept, and for each formula that has one, the name of its
        standard deviation.
    """

    notation: Notation
    curves: dict[str, ExactCurve]
    formulas: dict[str, Formula]
    definitions: dict[Key, Definition]
    fixed: dict[str, float | str]
    clock: str | None = None
    own: tuple[str, ...] = ()
    group: str | None = None
    random: dict[str, str] = field(default_factory=dict)

    @cached_property
    def dependence(self) -> type[Outcomes]:
        """How the tags on an animal depend on each other.

        A dependence is chosen by its name: as a left side, or as a variable in a tag's formula.
        """
        named = set()
        for (name, target), definition in self.definitions.items():
            if target is None:
                named.add(name)
            elif isinstance(target, str):
                named |= set(TAG_STATES) & set(self.variables_of(definition))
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
        for name, formula in self.formulas.items():
            # In a reporting rate or a mortality, time is the time at liberty and not a tag's age.
            if self.clock in formula.variables and not self.meaning_of(name).timed:
                return True
        return False

    @property
    def has_retain(self) -> bool:
        """Whether any tag can be lost at tagging."""
        return any(name == "retain" for name, _ in self.definitions)

    @property
    def reports(self) -> dict[str, Definition]:
        """The relative reporting rates, by name."""
        keys = [key for key in self.definitions if key[0] in _REPORTING]
        return {self.name(key): self.definitions[key] for key in keys}

    @property
    def fixed_columns(self) -> set[str]:
        """The columns that hold a parameter fixed, in some rows or in all."""
        return {each.fixed for each in self.definitions.values() if isinstance(each.fixed, str)}

    def name(self, key: Key) -> str:
        """Spell a key as a left side, such as ``shed_A``."""
        parameter, target = key
        if target is None:
            return parameter
        if isinstance(target, str):
            return f"{parameter}_{target}"
        return f"{parameter}_{self.notation.format(target)}"

    def keys_of(self, formula: str) -> list[Key]:
        """List the parameters that a formula defines."""
        return [
            key for key, definition in self.definitions.items() if definition.formula == formula
        ]

    def parameter_of(self, formula: str) -> str:
        """Return the parameter that a formula models: ``shed`` for ``shed_A``."""
        parameter, _ = self.keys_of(formula)[0]
        return parameter

    def meaning_of(self, formula: str) -> Parameter:
        """Return what a formula's left side means."""
        return self.definitions[self.keys_of(formula)[0]].meaning

    def link_of(self, formula: str) -> str:
        """Return a formula's link."""
        return self.meaning_of(formula).link

    def clock_of(self, formula: str) -> str | None:
        """Return the variable that can run with time in a formula."""
        return "time" if self.meaning_of(formula).timed else self.clock

    def variables_of(self, definition: Definition) -> Sequence[str]:
        """List the variables in a definition's formula, if it has one."""
        if definition.formula is None:
            return ()
        return self.formulas[definition.formula].variables

    def is_rate(self, key: Key) -> bool:
        """Say whether a parameter is the first of a tag type's curve, as ``shed`` is."""
        name, tag = key
        return tag in self.curves and name == next(iter(self.curves[tag].parameters))

    def reporting(self, kept: Combination) -> list[Key]:
        """List the rates whose product is the reporting rate of an animal that carries `kept`."""
        keys: list[Key] = []
        all_alike = len(set(kept)) == 1
        if ("report", kept) in self.definitions:
            keys.append(("report", kept))
        elif all_alike and ("report", kept[:1]) in self.definitions:
            keys.append(("report", kept[:1]))
        if len(kept) > 1 and ("report_double", None) in self.definitions:
            keys.append(("report_double", None))
        return keys


def choose_curves(choice: CurveChoice, types: Sequence[str]) -> dict[str, ExactCurve]:
    """Return each tag type's curve; types that a mapping leaves out are exponential."""
    if not isinstance(choice, Mapping):
        return dict.fromkeys(types, _read_curve(choice))
    chosen = {tag_type(name): value for name, value in choice.items()}
    unknown = sorted(set(chosen) - set(types))
    if unknown:
        raise FormulaError(
            f"curve= names the unknown tag type {listing(unknown)}. The types are {listing(types)}."
        )
    return {name: _read_curve(chosen.get(name, "exponential")) for name in types}


def _read_curve(choice: object) -> ExactCurve:
    if isinstance(choice, str) and choice.lower() in NAMED_CURVES:
        return NAMED_CURVES[choice.lower()]()
    if not isinstance(choice, Curve):
        raise FormulaError(
            f"Unknown curve {choice!r}. Choose from {listing(NAMED_CURVES)}, Piecewise(breaks), "
            "or an instance of your own Curve."
        )
    curve = on_jets(own_copy(choice))
    if isinstance(curve, OwnCurve) and not _is_well_formed(choice, curve):
        raise FormulaError(
            f"The curve {choice!r} must define log_retention(self, time, shed, ...) or "
            f"hazard(self, time, shed, ...), with no parameter named {listing(_RESERVED)}, and "
            "with links log, logit or identity."
        )
    return curve


def _is_well_formed(written: Curve, curve: OwnCurve) -> bool:
    """Say whether a user's curve defines a method, with parameters and links that can be used."""
    if curve.integrated and type(written).hazard is Curve.hazard:
        return False
    names = set(curve.parameters)
    if not names or names & set(_RESERVED) or set(written.links) - names:
        return False
    return all(each.link in ("log", "logit", "identity") for each in curve.parameters.values())


def on_jets(curve: Curve) -> ExactCurve:
    """Return a curve in the form that gives derivatives, wrapping it if a user wrote it."""
    if isinstance(curve, ExactCurve) and type(curve).log_retention is ExactCurve.log_retention:
        return curve
    return OwnCurve(curve)


class _LeftSides:
    """The left sides that make sense for an experiment, and how they are spelt."""

    def __init__(
        self,
        curves: Mapping[str, ExactCurve],
        releases: Iterable[Combination],
        notation: Notation,
        own: Mapping[str, Parameter],
        reporting: bool,
    ) -> None:
        self._types = list(curves)
        self._releases = list(releases)
        self._notation = notation
        self._reporting = reporting

        self.of_tags: dict[Key, Parameter] = {}
        for tag, curve in curves.items():
            for name, meaning in curve.parameters.items():
                self.of_tags[name, tag] = meaning
        for tag in curves:
            self.of_tags["retain", tag] = RETAIN
        self._tag_parameters = list(dict.fromkeys(name for name, _ in self.of_tags))

        self.of_animals = dict(own)
        if reporting:
            self.of_animals["report_double"] = REPORT
        self.of_animals |= dependence_parameters()
        for name in self._tag_parameters:
            self.of_animals.pop(name, None)

    def read(self, left: str) -> Key:
        """Return the parameter that a left side names, in any case of letters."""
        lower = left.lower()
        for name in [*self._tag_parameters, *self.of_animals]:
            if lower == name.lower():
                return name, None
        # The longest first, since one name may begin with another.
        for name in sorted(self._tag_parameters, key=len, reverse=True):
            tag = tag_type(left[len(name) + 1 :])
            if lower.startswith(f"{name.lower()}_") and (name, tag) in self.of_tags:
                return name, tag
        if self._reporting and lower.startswith("report_"):
            try:
                kept = self._notation.parse(left[len("report_") :])
            except RecordError:
                kept = ()
            if kept and any(contains(tags, kept) for tags in self._releases):
                return "report", kept
        raise self._unknown(left)

    def _unknown(self, left: str) -> FormulaError:
        by_tag = [f"{name}_{tag}" for name, tag in self.of_tags]
        valid = [*self._tag_parameters, *by_tag, *self.of_animals]
        if self._reporting:
            labels = [*self._types, *map(self._notation.format, self._releases)]
            valid += [f"report_{label}" for label in dict.fromkeys(labels)]
        message = (
            f"Unknown parameter or tag type in {left!r}. The tag types in the usable rows are "
            f"{listing(self._types)}, and the parameters are {listing(valid, 40)}."
        )
        if left in ("survive", "detect"):
            message += " Survival and detection come from capture histories: use tlf.histories."
        if left in ("fishing", "natural", "reported", "tagging_survival"):
            message += f" To have {left}, give tlf.mortality the numbers released, with releases=."
        return FormulaError(message)

    def by_key(self, items: Iterable[tuple[str, _Given]]) -> dict[Key, _Given]:
        """Index formulas or fixed values, given with their left sides, by key."""
        result: dict[Key, _Given] = {}
        for left, item in items:
            key = self.read(left)
            if key in result:
                raise FormulaError(f"{left} is given twice. Keep one.")
            result[key] = item
        return result

    def meanings(self, named: Iterable[Key]) -> dict[Key, Parameter]:
        """Return every tag's parameters, and then those of whole animals that are `named`."""
        meanings = dict(self.of_tags)
        for key in named:
            if key[0] in self.of_animals:
                meanings[key] = self.of_animals[key[0]]
            elif key[0] == "report":
                meanings[key] = REPORT
        return meanings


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
    own = own or {}
    left_sides = _LeftSides(curves, releases, notation, own, reporting)
    parameters = Parameters(notation, curves, {}, {}, dict(fixed), clock, tuple(own))
    written = left_sides.by_key((formula.name, formula) for formula in formulas)
    written = {key: replace(each, name=parameters.name(key)) for key, each in written.items()}
    sds = {sd_name(formula) for formula in written.values() if formula.group}
    values = left_sides.by_key((left, value) for left, value in fixed.items() if left not in sds)

    default_rates: dict[str, Formula] = {}
    other_defaults: dict[str, Formula] = {}
    named = [*written, *values, *((name, None) for name in own)]
    for key, meaning in left_sides.meanings(named).items():
        formula, value = _given_for(key, written, values)
        if key[0] == "retain" and formula is None and value in (None, 1):
            # Nothing is lost at tagging.
            continue
        if isinstance(value, float):
            check_held(parameters.name(key), meaning, np.array([value]))
        elif formula is None and value not in complete:
            formula = _default_formula(parameters, key, has_own_column=key in values)
            defaults = default_rates if parameters.is_rate(key) else other_defaults
            defaults[formula.name] = formula
        name = None if formula is None else formula.name
        parameters.definitions[key] = Definition(meaning, name, value)

    parameters.formulas.update(default_rates)
    parameters.formulas.update({formula.name: formula for formula in written.values()})
    parameters.formulas.update(other_defaults)
    _check_formulas(parameters)
    return _with_random_effects(parameters)


def _given_for(
    key: Key, written: Mapping[Key, Formula], values: Mapping[Key, float | str]
) -> tuple[Formula | None, float | str | None]:
    """Return the formula and the fixed value that the user gave a parameter.

    What names a tag type beats what is for all types. Otherwise a fixed number beats a formula.
    """
    for_all_types = (key[0], None)
    formula = written.get(key, written.get(for_all_types))
    value = values.get(key, values.get(for_all_types))
    if not isinstance(value, float):
        return formula, value
    if key in written and key not in values:
        return formula, None
    return None, value


def _default_formula(parameters: Parameters, key: Key, has_own_column: bool) -> Formula:
    """Give each tag type its own rate, and let types with like curves share other parameters."""
    name, _ = key
    curves = {type(curve) for curve in parameters.curves.values() if name in curve.parameters}
    if parameters.is_rate(key) or len(curves) > 1 or has_own_column:
        return Formula(parameters.name(key), "1")
    return Formula(name, "1")


def _check_formulas(parameters: Parameters) -> None:
    for name, formula in parameters.formulas.items():
        keys = parameters.keys_of(name)
        if not keys:
            raise FormulaError(
                f"The formula '{formula}' is left with nothing to estimate: what it names is "
                "fixed, or has a formula for each tag type. Drop one or the other."
            )
        if len({parameters.definitions[key].link for key in keys}) > 1:
            raise FormulaError(
                f"The curves give {name} different links. Write a formula for each tag type."
            )
        for variable in formula.variables:
            if variable in TAG_STATES and variable not in parameters.meaning_of(name).states:
                raise FormulaError(
                    f"'{formula}' cannot use {variable}: tag belongs to the parameters of a tag, "
                    "and alone to those of its curve, such as shed."
                )


def check_held(name: str, meaning: Parameter, values: Array) -> None:
    """Refuse fixed values outside a parameter's range."""
    good = np.isfinite(values)
    if meaning.link != "identity":
        good &= (values >= 0) if meaning.zero else (values > 0)
    if meaning.link == "logit":
        good &= values <= 1
    if good.all():
        return
    allowed = "0 or more" if meaning.zero else "above 0"
    if meaning.link == "logit":
        allowed += " and at most 1"
    raise FormulaError(
        f"fixed= holds {name} at {values[~good][0]:g}. Values are on the natural scale, and "
        f"this one must be finite, {allowed}."
    )


def sd_name(formula: Formula) -> str:
    """Name the standard deviation of a formula's random intercept."""
    return f"{formula.name}.sd({formula.group})"


def _with_random_effects(parameters: Parameters) -> Parameters:
    """Add a standard deviation for each random intercept, after its formula's coefficients."""
    grouped = [formula for formula in parameters.formulas.values() if formula.group]
    if not grouped:
        return parameters
    if len({formula.group for formula in grouped}) > 1:
        raise crossed_factors(f"'{'; '.join(map(str, grouped))}'")
    if len(grouped) > _MOST_RANDOM_EFFECTS:
        raise FormulaError(
            f"At most {_MOST_RANDOM_EFFECTS} formulas can have a random intercept. Tag types can "
            "share one, as in 'shed ~ tag + (1 | tagger)'."
        )
    formulas = {}
    definitions = dict(parameters.definitions)
    for name, formula in parameters.formulas.items():
        formulas[name] = formula
        if not formula.group:
            continue
        _check_random_effect(parameters, formula)
        sd = sd_name(formula)
        value = parameters.fixed.get(sd)
        if value is None:
            formulas[sd] = Formula(sd, "1")
            definitions[sd, None] = Definition(SD, sd, None)
        elif isinstance(value, str):
            raise FormulaError(f"fixed= can hold {sd} only at one number.")
        else:
            check_held(sd, SD, np.array([value]))
            definitions[sd, None] = Definition(SD, None, value)
    random = {formula.name: sd_name(formula) for formula in grouped}
    return replace(
        parameters,
        formulas=formulas,
        definitions=definitions,
        group=grouped[0].group,
        random=random,
    )


def _check_random_effect(parameters: Parameters, formula: Formula) -> None:
    keys = parameters.keys_of(formula.name)
    if not (parameters.is_rate(keys[0]) or parameters.parameter_of(formula.name) == "retain"):
        problem = "only shed, retain and annual can have one"
    elif parameters.link_of(formula.name) == "additive":
        problem = 'it could make an additive hazard negative. Use link="log"'
    elif any(parameters.definitions[key].fixed is not None for key in keys):
        problem = "a column of fixed= holds that parameter in some rows. Fit those rows apart"
    elif formula.group in (*TAG_STATES, parameters.clock):
        problem = f"{formula.group} is not a group of animals. Make it an ordinary term"
    else:
        return
    raise FormulaError(f"'{formula}' cannot have a random intercept: {problem}.")
