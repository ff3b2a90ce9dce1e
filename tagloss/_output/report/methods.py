"""A methods paragraph, in which every sentence is read from the fit."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from importlib.metadata import version

from tagloss._design.model_data import Setup
from tagloss._errors import in_words
from tagloss._output.notes import conversion_notes, fixed_value, plural, trial_notes
from tagloss._output.report.data import ReportedData
from tagloss._output.report.fits import ReportedFit
from tagloss._tables.units import Unit
from tagloss._version import __version__

_LIBRARIES = ("statsmodels", "patsy", "numpy", "scipy", "pandas")
# By the words that cite them.
REFERENCES = {
    "Barrowman and Myers 1996": "Barrowman, N. J. and Myers, R. A. (1996). Estimating tag-shedding "
    "rates for experiments with multiple tag types. Biometrics 52: 1410-1416.",
    "Fabrizio et al. 1999": "Fabrizio, M. C., Nichols, J. D., Hines, J. E., Swanson, B. L. and "
    "Schram, S. T. (1999). Modeling data from double-tagging experiments to estimate heterogeneous "
    "rates of tag shedding in lake trout (Salvelinus namaycush). Canadian Journal of Fisheries and "
    "Aquatic Sciences 56: 1409-1419.",
    "Laake et al. 2014": "Laake, J. L., Johnson, D. S., Diefenbach, D. R. and Ternent, M. A. "
    "(2014). Hidden Markov model for dependent mark loss and survival estimation. Journal of "
    "Agricultural, Biological, and Environmental Statistics 19.",
    "Wetherall 1982": "Wetherall, J. A. (1982). Analysis of double-tagging experiments. Fishery "
    "Bulletin 80: 687-701.",
    "Xiao et al. 1999": "Xiao, Y., Brown, L. P., Walker, T. I. and Punt, A. E. (1999). Estimation "
    "of instantaneous rates of tag shedding for school shark, Galeorhinus galeus, and gummy shark, "
    "Mustelus antarcticus, by conditional likelihood. Fishery Bulletin 97: 170-184.",
}


def methods_paragraph(reported: ReportedFit, data: ReportedData) -> str:
    """Describe the data, the model and the inference."""
    setup = reported.setup
    libraries = in_words(f"{name} {version(name)}" for name in _LIBRARIES)
    sentences = [
        *data.methods(),
        *setup.totals.left_out_notes,
        *_curves(setup),
        *_formulas(setup),
        *_fixed_values(setup, reported.unit),
        *trial_notes(setup),
        *_unit_of_time(setup, reported.unit),
        *_dependence(setup),
        *data.assumptions(),
        *reported.methods(),
        f"The software was tagloss {__version__}, on Python {platform.python_version()} with "
        f"{libraries}.",
    ]
    return " ".join(sentences)


def references(text: str) -> list[str]:
    """List the works that some text cites."""
    return [full for short, full in REFERENCES.items() if short in text]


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
    return f"estimated where {source.fixed!r} did not fix it"


def _tags(tags: list[str]) -> str:
    return f"{plural('tag', len(tags))} {in_words(tags)}"


def _formulas(setup: Setup) -> Iterator[str]:
    parameters = setup.spec.parameters
    formulas = []
    for name, formula in parameters.formulas.items():
        # The standard deviation of a random effect has a formula that the user did not write.
        if name not in parameters.random.values():
            link = parameters.link_of(name).replace("additive", "identity")
            formulas.append(f"{formula} ({link} link)")
    if len(formulas) == 1:
        yield f"The formula was {formulas[0]}."
    elif formulas:
        yield f"The formulas were {in_words(formulas)}."
    if parameters.group:
        yield (
            f"Each of the {len(setup.spec.levels):,} groups of {parameters.group} had a normal "
            f"random intercept in {in_words(parameters.random)}, which was integrated out by "
            f"adaptive Gauss-Hermite quadrature with {setup.spec.effect_nodes} nodes. Retention is "
            "averaged over the groups."
        )


def _fixed_values(setup: Setup, unit: Unit) -> Iterator[str]:
    parameters = setup.spec.parameters
    for name, value in parameters.fixed.items():
        if name == "shed" and setup.totals.timeless:
            # It is time=None that holds it, and not the user.
            continue
        if isinstance(value, str):
            yield f"The parameter {name} was held at the value in {value!r} wherever that had one."
            continue
        text = f"The parameter {name} was held at {fixed_value(setup, name, value, unit)}"
        prefix = f"{name.lower()}_"
        estimated = [each for each in parameters.formulas if each.lower().startswith(prefix)]
        if estimated:
            text += f", except for {in_words(estimated)}"
        yield f"{text}."


def _unit_of_time(setup: Setup, unit: Unit) -> Iterator[str]:
    if unit.fitted:
        yield f"Time was measured in {unit.fitted}."
    yield from conversion_notes(setup, unit)


def _dependence(setup: Setup) -> Iterator[str]:
    spec = setup.spec
    dependence = spec.parameters.dependence
    if not dependence.traits.independent or any(len(tags) > 1 for tags in setup.totals.releases):
        yield dependence.description
    for (_, target), source in spec.parameters.definitions.items():
        of_a_tag = target in spec.parameters.curves
        if of_a_tag and source.formula and "double" in spec.designs[source.formula].variables:
            yield "Retention could differ between animals released with one tag and with more."
            return
