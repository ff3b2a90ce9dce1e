"""The sentences about a fit that the summary, the report and the command line share."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._design.model_data import Setup
from tagloss._design.odds_ratio import measures_dependence
from tagloss._design.trials import describe_trials
from tagloss._errors import in_words, listing
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._output.conversion import convert_values, unconverted_parameters, unit_of_parameter
from tagloss._results.fitted import fitted_of
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import sampled_of
from tagloss._results.view import setup_of
from tagloss._tables.units import Unit

_SIMULATED = "The records are simulated."


def counted(number: int, noun: str = "animal") -> str:
    """Write a number of animals, or of something else."""
    return f"{number:,} {plural(noun, number)}"


def plural(noun: str, number: float) -> str:
    """Return a noun in the form that suits a number."""
    return noun if number == 1 else f"{noun}s"


def curve_names(setup: Setup) -> str:
    """Name the curve, or each tag type's."""
    names = {tag: curve.family for tag, curve in setup.spec.parameters.curves.items()}
    if len(set(names.values())) > 1:
        return ", ".join(f"{name} ({tag})" for tag, name in names.items())
    if setup.totals.timeless or not names:
        return "none"
    if setup.spec.clock == "age":
        return "yearly"
    if setup.spec.timed:
        return "integrated hazard"
    return next(iter(names.values()))


def fixed_value(setup: Setup, name: str, value: float, unit: Unit) -> str:
    """Write a number of ``fixed=``. If it had to be converted, its unit follows."""
    parameters = setup.spec.parameters
    keys = [
        key
        for key, source in parameters.definitions.items()
        if source.fixed == value and f"{name}_".lower().startswith(f"{key[0]}_".lower())
    ]
    own_unit = unit_of_parameter(parameters, keys, unit)
    if own_unit is None or not unit.converts:
        return f"{value:g}"
    converted = convert_values(np.array(value), parameters.definitions[keys[0]].link, own_unit)
    return f"{converted:g} {own_unit.per}"


def fixed_note(setup: Setup, unit: Unit) -> str:
    """Say what the fit did not estimate."""
    parameters = setup.spec.parameters
    items = []
    for name, value in parameters.fixed.items():
        if isinstance(value, str):
            items.append(f"{name} from column {value!r} where that has a value")
        else:
            items.append(f"{name} = {fixed_value(setup, name, value, unit)}")

    always_kept = [
        tag for tag in parameters.curves if ("retain", tag) not in parameters.definitions
    ]
    if always_kept and len(always_kept) == len(parameters.curves):
        items = [item for item in items if item != "retain = 1"]
        items.append("retain = 1 (no loss at tagging)")
    else:
        items += [f"retain_{tag} = 1" for tag in always_kept]

    # A model that estimates detection has no reporting rates.
    if "detect" not in parameters.own:
        if parameters.reports:
            items.append("other reporting rates = 1")
        else:
            items.append("equal reporting of all outcomes")
    return f"Held fixed: {'; '.join(dict.fromkeys(items)) or 'nothing'}."


def trial_notes(setup: Setup) -> list[str]:
    """Return a sentence that gives the side experiments, if there are any."""
    trials = describe_trials(setup.description.trials)
    if not trials:
        return []
    kind = "a separate binomial trial" if len(trials) == 1 else "separate binomial trials"
    return [f"The likelihood includes {kind} of {in_words(trials)}."]


def caveats(setup: Setup) -> list[str]:
    """Say what the numbers mean, and what they rest on, where that is not the usual."""
    parameters = setup.spec.parameters
    totals = setup.totals
    lines = []
    if parameters.group:
        lines.append(
            f"Random effects: {len(setup.spec.levels):,} groups of {parameters.group}. Rates are "
            "those of the median group. Retention, the quantities derived from it and exports are "
            "averages over groups."
        )
    dependence = parameters.dependence
    estimated = any(parameters.definitions[name, None].formula for name in dependence.parameters)
    lines += dependence.caveats(estimated, measures_dependence(setup))
    if "detect" in parameters.own and dependence.traits.changes_when_alone and not totals.permanent:
        lines.append(
            "Without a permanent mark, the effect of alone on shedding, and survival with it, rest "
            "on the assumed form of the model."
        )
    if totals.timeless:
        lines.append("There are no times: retain is the chance that a tag outlasts the one period.")
    if setup.overridden:
        lines.append(f"The likelihood is {setup.name}'s own.")
    return lines


def conversion_notes(setup: Setup, unit: Unit) -> list[str]:
    """Say what stays in the unit of the fit, if another is shown."""
    if not unit.converts:
        return []
    unconverted = unconverted_parameters(setup)
    what = in_words(["The coefficients", *unconverted, "any times in the model's definition"])
    return [
        f"Rates and times are converted from {unit.fitted} to {unit.name}. {what} stay in "
        f"{unit.fitted}."
    ]


def model_notes(setup: Setup, unit: Unit) -> list[str]:
    """Return the sentences about the model and its records."""
    totals = setup.totals
    lines = [f"Formulas: {setup.spec.formula or 'none'}"]
    if totals.releases:
        labels = map(setup.spec.parameters.notation.format, totals.releases)
        lines.append(f"Tags at release: {listing(labels)}.")
    lines.append(fixed_note(setup, unit))
    lines += trial_notes(setup)
    for reason, (rows, count) in totals.left_out.items():
        lines.append(f"Set aside: {count:,} {totals.noun}s in {rows:,} rows, for {reason}.")
    return [*lines, *totals.left_out_notes, *caveats(setup)]


def constraint_notes(results: TagLossResults) -> list[str]:
    """Return a sentence that gives the caller's constraints, if the fit has any."""
    constraints = restriction_of(fitted_of(results).maximum).without_ridges()
    if not isinstance(constraints, Equalities):
        return []
    names = list(results.params.index)
    equations = [
        _equation(weights, names, value)
        for weights, value in zip(constraints.rows, constraints.values, strict=True)
    ]
    return [f"The coefficients were constrained, on the link scale: {'; '.join(equations)}."]


def _equation(weights: Array, names: list[str], value: float) -> str:
    terms = []
    for weight, name in zip(weights, names, strict=True):
        if weight == 0:
            continue
        sign = "-" if weight < 0 else "+"
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        terms.append(f"{sign} {factor}{name}")
    left = " ".join(terms).removeprefix("+ ") or "0"
    # Adding 0.0 turns -0 into 0.
    return f"{left} = {value + 0.0:g}"


def confounding_notes(results: TagLossResults) -> list[str]:
    """Return a sentence that names the coefficients that cannot be estimated, if there are any."""
    if results.estimable.all():
        return []
    return [
        f"{listing(results.params.index[~results.estimable])} are confounded and not estimable. "
        f"Only products of their chances are, so AIC counts {results.df_model} parameters. The "
        "other estimates and errors do not depend on them."
    ]


def fit_notes(results: TagLossResults, method: str, unit: Unit) -> list[str]:
    """Return the sentences under the tables of a fit, whose intervals came from `method`."""
    setup = setup_of(results)
    lines = [*model_notes(setup, unit), *constraint_notes(results), *confounding_notes(results)]
    kind = "profile-likelihood" if method == "profile" else "Wald (link-scale)"
    lines.append(f"Rates are {unit.per}, with {kind} intervals.")
    lines += conversion_notes(setup, unit)
    sandwich = results.cov_type != "nonrobust"
    if sandwich or results.scale != 1:
        lines.append(fitted_of(results).covariance.description)
    if results.at_boundary.any():
        text = (
            "A rate at a boundary has a one-sided profile interval and no standard error; the "
            "other standard errors take it as known."
        )
        if sandwich:
            text += " That interval takes animals as independent."
        lines.append(text)
    if not results.converged:
        lines.append("The fit DID NOT CONVERGE: these are not maximum-likelihood estimates.")
    if setup.description.simulated:
        lines.append(_SIMULATED)
    return lines


def prior_notes(posterior: Posterior) -> list[str]:
    """Say what rests on the priors."""
    sampled = sampled_of(posterior)
    lines = []
    if sampled.confounded:
        lines.append(
            f"Determined only by the priors: {listing(sampled.confounded)}. Other values give "
            "every possible outcome the same probability."
        )
    unmoved = [name for name in sampled.unmoved() if name not in sampled.confounded]
    if unmoved:
        lines.append(f"The records barely change the prior of {listing(unmoved)}.")
    return lines


def posterior_notes(posterior: Posterior, unit: Unit) -> list[str]:
    """Return the sentences under the tables of a posterior."""
    setup = setup_of(posterior)
    lines = model_notes(setup, unit)
    lines.append(
        f"Rates are {unit.per}. Estimates are posterior medians, with equal-tailed credible "
        "intervals. ESS is the lesser of the bulk and tail effective sample sizes."
    )
    lines += conversion_notes(setup, unit)
    if any("(average)" in name for name in posterior.priors.index):
        lines.append("A prior marked (average) is for the average over the formula's later terms.")
    lines += prior_notes(posterior)
    lines += sampled_of(posterior).problems(setup.spec.names)
    if setup.description.simulated:
        lines.append(_SIMULATED)
    return lines
