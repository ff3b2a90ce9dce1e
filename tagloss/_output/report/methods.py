"""The sentences of a methods paragraph. Each is read from the fits, and is free of code."""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import TypeAlias

import numpy as np

from tagloss._design.model_data import Setup
from tagloss._design.odds_ratio import loss_is_lower_bound
from tagloss._errors import in_words, plural
from tagloss._output.notes import CHECKED_WALD_NOTE, curve_names, fixed_value
from tagloss._output.report.data import ReportedData
from tagloss._output.report.fits import ReportedFit, TestOfFit
from tagloss._output.report.left_out import left_out_sentences
from tagloss._tables.units import Unit
from tagloss._version import __version__

# From the left side of a formula to its meaning, such as "the shedding rate".
Noun: TypeAlias = Callable[[str], str]
SOFTWARE = f"The analysis used the Python library tagloss {__version__}."
# The variables that a model supplies.
_VARIABLES = {
    "tag": "the type of tag",
    "double": "whether the animal was double-tagged",
    "alone": "whether a tag was the last on its animal",
    "calendar": "calendar time",
}
_CURVES = {
    "exponential": "a constant shedding rate",
    "additive": "an additive shedding rate",
    "weibull": "a Weibull curve",
    "piecewise": "a shedding rate that changed in steps",
    "integrated hazard": "a shedding rate that changed with tag age",
    "yearly": "yearly chances of retention",
    "gamma": "gamma-distributed shedding rates",
    "kirkwood": "Kirkwood's curve",
    "wetherall": "Wetherall's curve",
    "wetherall_limit": "the limit of Wetherall's curve",
}
_LIBRARIES = ("statsmodels", "patsy", "numpy", "scipy", "pandas")
# By the words that cite them.
REFERENCES = {
    "Barrowman and Myers 1996": "Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding "
    "rates for experiments with multiple tag types. Biometrics 52: 1410-1416.",
    "Burnham and Anderson 2002": "Burnham, K. P. and Anderson, D. R. (2002). Model Selection and "
    "Multimodel Inference, 2nd edition. Springer.",
    "Fabrizio et al. 1999": "Fabrizio, M. C., Nichols, J. D., Hines, J. E., Swanson, B. L. and "
    "Schram, S. T. (1999). Modeling data from double-tagging experiments to estimate heterogeneous "
    "rates of tag shedding in lake trout (Salvelinus namaycush). Canadian Journal of Fisheries and "
    "Aquatic Sciences 56: 1409-1419.",
    "Fletcher and Turek 2011": "Fletcher, D. and Turek, D. (2011). Model-averaged profile "
    "likelihood intervals. Journal of Agricultural, Biological, and Environmental Statistics 17: "
    "38-51.",
    "Laake et al. 2014": "Laake, J. L., Johnson, D. S., Diefenbach, D. R. and Ternent, M. A. "
    "(2014). Hidden Markov model for dependent mark loss and survival estimation. Journal of "
    "Agricultural, Biological, and Environmental Statistics 19.",
    "Wetherall 1982": "Wetherall, J. A. (1982). Analysis of double-tagging experiments. Fishery "
    "Bulletin 80: 687-701.",
    "Xiao et al. 1999": "Xiao, Y., Brown, L. P., Walker, T. I. and Punt, A. E. (1999). Estimation "
    "of instantaneous rates of tag shedding for school shark, Galeorhinus galeus, and gummy shark, "
    "Mustelus antarcticus, by conditional likelihood. Fishery Bulletin 97: 170-184.",
}


def references(text: str) -> list[str]:
    """List the works that some text cites, and then the versions of the software."""
    cited = [full for short, full in REFERENCES.items() if short in text]
    libraries = in_words(f"{name} {version(name)}" for name in _LIBRARIES)
    python = platform.python_version()
    return [*cited, f"Software: tagloss {__version__}, on Python {python} with {libraries}."]


def data_sentences(data: ReportedData) -> list[str]:
    """Describe the records, what was left out of them, and the likelihood."""
    sentences = [
        data.opening(),
        *left_out_sentences(data.setup.totals, brief=True),
        *data.methods(),
    ]
    unit = data.reported.unit
    if unit.converts:
        sentences.append(f"Time was measured in {unit.fitted}, and is shown in {unit.name}.")
    elif unit.fitted:
        sentences.append(f"Time was measured in {unit.fitted}.")
    return sentences


def candidate_sentences(setups: Sequence[Setup]) -> Iterator[str]:
    """Yield the sentences on how several models of the same records differ."""
    text = f"There were {len(setups)} candidate models"
    families = [curve_names(setup) for setup in setups if curve_names(setup) != "none"]
    curves = list(dict.fromkeys(map(_curve_in_brief, families)))
    if curves:
        *others, last = curves
        text += f", with {', '.join(others)} or {last}" if others else f", all with {last}"
    yield f"{text}."
    features = [_features(setup) for setup in setups]
    every = dict.fromkeys(feature for own in features for feature in own)
    optional = [feature for feature in every if not all(feature in own for own in features)]
    if optional:
        yield f"Some of them allowed for {in_words(optional)}."


def _curve_in_brief(family: str) -> str:
    if ", " in family and not family.lower().startswith("piecewise"):
        return "a different curve for each type of tag"
    name = family.lower().partition("(")[0].strip()
    return _CURVES.get(name, f"the curve {family}")


def _features(setup: Setup) -> list[str]:
    """List what a model allows for, apart from its curve."""
    spec = setup.spec
    parameters = spec.parameters
    features = []
    if any(_immediate_loss(setup, tag) != "assumed absent" for tag in parameters.curves):
        features.append("loss at tagging")
    for formula in spec.designs:
        # An effect of being alone is listed as a dependence.
        covariates = [name for name in _covariates(setup, formula) if name != _VARIABLES["alone"]]
        features += [f"an effect of {name}" for name in covariates]
    if parameters.group:
        features.append(f"a random effect of {parameters.group}")
    if not parameters.dependence.traits.independent:
        features.append("dependence between the tags on an animal")
    if any(source.formula for source in parameters.reports.values()):
        features.append("unequal reporting")
    return features


def criterion_in_words(c_hat: float) -> str:
    """Name the criterion by which models are ranked."""
    if c_hat == 1:
        return "AIC (Burnham and Anderson 2002)"
    return f"QAIC with c-hat = {c_hat:.4g} (Burnham and Anderson 2002)"


def model_sentences(reported: ReportedFit, noun: Noun, subject: str = "") -> list[str]:
    """Describe a model's curves, covariates and fixed values. `subject` names it among others."""
    setup = reported.setup
    sentences = [
        *_curves(setup),
        *_formulas(setup, noun),
        *_fixed_values(setup, reported.unit, noun),
        *_trials(setup, noun),
    ]
    if subject and sentences:
        first = sentences[0]
        sentences[0] = f"In {subject}, {first[0].lower()}{first[1:]}"
    return sentences


def fit_sentences(
    reported: ReportedFit, data: ReportedData, test: TestOfFit | None, *, checked_wald: bool
) -> list[str]:
    """Describe a model's assumptions, its inference and its test of fit."""
    sentences = [*_dependence(reported.setup), *data.assumptions(), *reported.methods()]
    if checked_wald:
        sentences.append(CHECKED_WALD_NOTE)
    if test is None or np.isnan(test.p):
        return [*sentences, "The fit could not be tested."]
    finding = "showed a lack of fit" if test.failed else "found no lack of fit"
    return [*sentences, f"The fit was checked by {test.name}, which {finding} ({test.result})."]


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _curves(setup: Setup) -> Iterator[str]:
    """Yield a sentence for each curve and each treatment of immediate loss, with its tag types."""
    if setup.totals.timeless:
        yield "There were no times, so retention was the chance that a tag outlasted one period."
        return
    tags_by_curve: dict[str, list[str]] = {}
    tags_by_immediate_loss: dict[str, list[str]] = {}
    for tag in setup.spec.parameters.curves:
        tags_by_curve.setdefault(_curve(setup, tag), []).append(tag)
        tags_by_immediate_loss.setdefault(_immediate_loss(setup, tag), []).append(tag)
    for text, tags in tags_by_curve.items():
        if len(tags_by_curve) == 1:
            yield f"Retention {text}."
        else:
            yield f"Retention of {_tags(tags)} {text}."
    for text, tags in tags_by_immediate_loss.items():
        if len(tags_by_immediate_loss) == 1:
            yield f"Immediate (Type I) loss was {text}."
        else:
            yield f"Immediate (Type I) loss was {text} for {_tags(tags)}."


def _curve(setup: Setup, tag: str) -> str:
    spec = setup.spec
    curve = spec.parameters.curves[tag]
    rate = next(iter(curve.parameters))
    formula = spec.parameters.definitions[rate, tag].formula
    ageing = formula is not None and spec.clock in spec.designs[formula].variables
    return curve.describe(ageing)


def _immediate_loss(setup: Setup, tag: str) -> str:
    source = setup.spec.parameters.definitions.get(("retain", tag))
    if source is None:
        return "assumed absent"
    if not source.formula:
        return "fixed"
    if source.fixed is None:
        return "estimated"
    return "estimated where it was not fixed"


def _tags(tags: list[str]) -> str:
    return f"{plural('tag', len(tags))} {in_words(tags)}"


def _covariates(setup: Setup, formula: str) -> list[str]:
    """Put the variables of a formula in words."""
    parameters = setup.spec.parameters
    of_tags = any(target in parameters.curves for _, target in parameters.keys_of(formula))
    words = {**_VARIABLES, "time": "tag age" if of_tags else "time"}
    if setup.spec.clock == "age":
        words["age"] = "the year of tag age"
    return [words.get(name, name) for name in setup.spec.designs[formula].variables]


def _formulas(setup: Setup, noun: Noun) -> Iterator[str]:
    spec = setup.spec
    parameters = spec.parameters
    constants = []
    for name, design in spec.designs.items():
        # The standard deviation of a random effect has a formula that the user did not write.
        if name in parameters.random.values():
            continue
        covariates = _covariates(setup, name)
        if not covariates:
            if name not in parameters.random:
                constants.append(noun(name))
            continue
        text = f"{_capitalised(noun(name))} depended on {in_words(covariates)}"
        if any(len(subterm.contrasts) > 1 for subterm in design.subterms):
            text += ", with an interaction"
        yield f"{text} ({parameters.link_of(name).replace('additive', 'identity')} link)."
    if constants:
        yield f"{_capitalised(in_words(constants))} had no covariates."
    if parameters.group:
        yield (
            f"Each of the {len(spec.levels):,} groups of {parameters.group} had a normal random "
            f"intercept in {in_words(map(noun, parameters.random))}, which was integrated out by "
            f"adaptive Gauss-Hermite quadrature with {spec.effect_nodes} nodes. Retention is "
            "averaged over the groups."
        )


def _fixed_values(setup: Setup, unit: Unit, noun: Noun) -> Iterator[str]:
    parameters = setup.spec.parameters
    for name, value in parameters.fixed.items():
        if name == "shed" and setup.totals.timeless:
            # It is time=None that holds it, and not the user.
            continue
        subject = _capitalised(noun(name))
        if isinstance(value, str):
            yield f"{subject} was held at the value that a record gave for it, if it gave one."
            continue
        text = f"{subject} was held at {fixed_value(setup, name, value, unit)}"
        prefix = f"{name.lower()}_"
        estimated = [each for each in parameters.formulas if each.lower().startswith(prefix)]
        if estimated:
            text += f", except for {in_words(map(noun, estimated))}"
        yield f"{text}."


def _trials(setup: Setup, noun: Noun) -> Iterator[str]:
    for name, (won, total) in (setup.description.trials or {}).items():
        yield (
            f"The likelihood included a separate binomial trial of {noun(name)} ({won:,} of "
            f"{total:,})."
        )


def _dependence(setup: Setup) -> Iterator[str]:
    dependence = setup.spec.parameters.dependence
    if not dependence.traits.independent or any(len(tags) > 1 for tags in setup.totals.releases):
        yield dependence.description
    if loss_is_lower_bound(setup):
        yield (
            "The design could not test that, and if tags tend to be lost together the loss of "
            "both is greater than estimated."
        )
