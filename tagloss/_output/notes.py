"""The sentences about a fit that the summary, the report and the command line share."""

from __future__ import annotations

import numpy as np

from tagloss._arrays import Array
from tagloss._design.animals import Animals, released_pairs
from tagloss._design.model_data import Setup
from tagloss._design.odds_ratio import loss_is_lower_bound, measures_dependence, why_no_odds_ratio
from tagloss._design.trials import describe_trials
from tagloss._errors import TagLossError, in_words, listing, plural
from tagloss._inference.intervals import CHECKED_WALD, natural
from tagloss._inference.restriction import Equalities, restriction_of
from tagloss._markup import format_settings
from tagloss._output.conversion import (
    convert_values,
    formula_of,
    unconverted_parameters,
    unit_of_formula,
    unit_of_parameter,
)
from tagloss._output.labels import shown_labels
from tagloss._results.fitted import fitted_of
from tagloss._results.influence import find_outlier
from tagloss._results.posterior import Posterior
from tagloss._results.results import TagLossResults
from tagloss._results.sampled import sampled_of
from tagloss._results.view import FitView, setup_of, view_of
from tagloss._tables.units import Unit

_SIMULATED = "The records are simulated."
CHECKED_WALD_NOTE = (
    "To save time, Wald limits stand in for profile-likelihood limits where a check showed them to "
    "be close."
)
REFIT = "Fit again from other start_params, or simplify the model."


def counted(number: int, noun: str = "animal") -> str:
    """Write a number of animals, or of something else."""
    return f"{number:,} {plural(noun, number)}"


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
            "averages over groups. For one group, name it in exog=."
        )
    dependence = parameters.dependence
    estimated = any(parameters.definitions[name, None].formula for name in dependence.parameters)
    lines += dependence.caveats(estimated, measures_dependence(setup))
    if "detect" in parameters.own and dependence.traits.changes_when_alone and not totals.permanent:
        lines.append(
            "Without a permanent mark, the effect of alone on shedding, and survival with it, rest "
            "on the assumed form of the model. Report survival both with alone and without it."
        )
    if "detect" in parameters.own and totals.releases and totals.permanent == 1:
        lines.append(
            "Every animal has a permanent mark, so tag loss hides no survivor, and allowing for it "
            "changes survival only if detection depends on the tags."
        )
    if totals.timeless:
        lines.append(
            "There are no times: retain is the chance that a tag outlasts the one period. Use it "
            "only for periods as long."
        )
    if setup.overridden:
        lines.append(f"The likelihood is {setup.name}'s own.")
    return lines


def lower_bound_notes(view: FitView, unit: Unit) -> list[str]:
    """Give the loss of both tags as a lower bound, if the study cannot show dependence."""
    if not loss_is_lower_bound(view.setup):
        return []
    return [f"{_least_loss(view, unit)}: {_if_tags_go_together(view.setup)}"]


def lower_bound_reason(setup: Setup) -> str:
    """Say why the loss of both tags is a lower bound, where its value has been given."""
    return f"The loss of both tags is at least that given: {_if_tags_go_together(setup)}"


def _if_tags_go_together(setup: Setup) -> str:
    if why_no_odds_ratio(setup):
        advice = "To see how much, use odds_ratio= on a conditional fit of first recaptures."
    else:
        advice = "See how much with odds_ratio= in total_loss."
    return f"more if tags go together, which here looks the same as a falling hazard. {advice}"


def _least_loss(view: FitView, unit: Unit) -> str:
    """Write the loss of both tags at the mean time at liberty, or its range over the groups."""
    totals = view.totals
    age = 1.0 if totals.timeless else totals.mean_time
    losses = _losses_of_both(view, age)
    losses = losses[~np.isnan(losses)]
    if not len(losses):
        return "The loss of both tags is at least what this fit gives"
    when = "in the period" if totals.timeless else f"by {unit.time(age / unit.length)}"
    least = f"{losses.min():#.2g}"
    most = f"{losses.max():#.2g}"
    amount = least if least == most else f"{least} to {most}, by group"
    return f"The loss of both tags {when} is at least {amount}"


def _losses_of_both(view: FitView, age: float) -> Array:
    """Return the loss of both tags for each pair and group; none if the fit has no such curve."""
    if not view.inference.converged:
        return np.zeros(0)
    losses = []
    for alike in released_pairs(view.spec, view.totals):
        try:
            query = Animals(view.spec, view.totals, alike[0], None).query(np.array([age]), "lost")
            view.check_hazards(query)
        except TagLossError:
            return np.zeros(0)
        losses.append(natural(view.values(query), query.link))
    return np.concatenate(losses)


def outlier_notes(results: TagLossResults, unit: Unit) -> list[str]:
    """Name the one animal that moves a rate materially, if there is one."""
    outlier = find_outlier(results)
    if outlier is None:
        return []
    setup = setup_of(results)
    name = outlier.rate["parameter"].iloc[0]
    formula = formula_of(setup, name)
    values = np.array([outlier.without, outlier.estimate])
    own_unit = unit_of_formula(setup, formula, unit)
    per = ""
    if own_unit is not None:
        values = convert_values(values, setup.spec.parameters.link_of(formula), own_unit)
        per = f" {own_unit.per}"
    covariates = format_settings(shown_labels(setup, [formula], outlier.rate, unit).iloc[:, 1:])
    if covariates:
        name += f" ({covariates})"
    rows = f"{plural('row', len(outlier.rows))} {listing(map(repr, outlier.rows))}"
    return [
        f"One animal, in {rows}, moves the answer: without it {name} is {values[0]:.3g}{per}, and "
        f"with it {values[1]:.3g}. Check its record. If that is right, keep it and report both, "
        "because dropping animals for their outcome biases the estimate."
    ]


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
    return [*lines, *row_notes(setup), *caveats(setup)]


def row_notes(setup: Setup) -> list[str]:
    """Return the sentences on the rows that a builder or the model left out."""
    totals = setup.totals
    lines = []
    for reason, (rows, count) in totals.left_out.items():
        lines.append(f"Set aside: {count:,} {totals.noun}s in {rows:,} rows, for {reason}.")
    return [*lines, *left_out_cautions(setup)]


def left_out_cautions(setup: Setup) -> list[str]:
    """Return the accounts of rows that were left out, with a remedy for faulty or blank ones."""
    lines = []
    for note in setup.totals.left_out_notes:
        if note.startswith(("Faulty rows", "Rows with")):
            note += " Mend those that you can, whether or not they lost a tag, and fit again."
        lines.append(note)
    return lines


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
        f"{listing(results.params.index[~results.estimable])}: confounded and not estimable. No "
        "animal informs some combination of levels, or only a product of chances shows. AIC counts "
        f"{results.df_model} parameters. Quote only the rates that have a value, which hold "
        "regardless."
    ]


def fit_notes(results: TagLossResults, method: str, unit: Unit) -> list[str]:
    """Return the sentences under the tables of a fit, whose intervals came from `method`."""
    setup = setup_of(results)
    lines = [*model_notes(setup, unit), *constraint_notes(results), *confounding_notes(results)]
    lines += fitted_of(results).cautions
    lines += lower_bound_notes(view_of(results), unit)
    kind = "profile-likelihood" if method in ("profile", CHECKED_WALD) else "Wald (link-scale)"
    lines.append(f"Rates are {unit.per}, with {kind} intervals.")
    if method == CHECKED_WALD:
        lines.append(CHECKED_WALD_NOTE)
    lines += conversion_notes(setup, unit)
    sandwich = results.cov_type != "nonrobust"
    if sandwich or results.scale != 1:
        lines.append(fitted_of(results).covariance.description)
    if results.at_boundary.any():
        text = (
            "A rate at a boundary has a one-sided profile interval and no standard error; the "
            "other standard errors take it as known. Quote its interval."
        )
        if sandwich:
            text += " That interval takes animals as independent."
        lines.append(text)
    if not results.converged:
        lines.append(
            f"The fit DID NOT CONVERGE: these are not maximum-likelihood estimates. {REFIT}"
        )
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
    if lines:
        lines[-1] += " Sample again with other priors, and report how far the answer moves."
    return lines


def posterior_notes(posterior: Posterior, unit: Unit) -> list[str]:
    """Return the sentences under the tables of a posterior."""
    setup = setup_of(posterior)
    lines = [*model_notes(setup, unit), *lower_bound_notes(view_of(posterior), unit)]
    lines.append(
        f"Rates are {unit.per}. Estimates are posterior medians, with equal-tailed credible "
        "intervals. ESS is the lesser of the bulk and tail effective sample sizes."
    )
    lines += conversion_notes(setup, unit)
    if any("(average)" in name for name in posterior.priors.index):
        lines.append("A prior marked (average) is for the average over the formula's later terms.")
    lines += prior_notes(posterior)
    lines += sampled_of(posterior).cautions
    lines += sampled_of(posterior).problems(setup.spec.names)
    if setup.description.simulated:
        lines.append(_SIMULATED)
    return lines
