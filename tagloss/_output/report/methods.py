"""A methods paragraph, in which every sentence is read from the fit."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from importlib.metadata import version

from tagloss._design.problem import Setup
from tagloss._errors import in_words
from tagloss._output.report.account import Account
from tagloss._output.report.study import Study
from tagloss._output.summary import source_faults
from tagloss._retention.named_curves import Exponential
from tagloss._retention.outcomes import Outcomes
from tagloss._version import __version__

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


def methods_paragraph(account: Account, study: Study) -> str:
    """Describe the data, the model and the inference."""
    libraries = in_words(
        f"{name} {version(name)}" for name in ("statsmodels", "patsy", "numpy", "scipy", "pandas")
    )
    setup = account.view.setup
    sentences = [
        *study.methods(),
        *source_faults(setup),
        *_curves(setup),
        *_parameters(setup, account.unit.name),
        *_assumptions(setup),
        *study.assumptions(),
        *account.methods(),
        f"The software was tagloss {__version__}, on Python {platform.python_version()} with "
        f"{libraries}.",
    ]
    return " ".join(sentences)


def references(text: str) -> list[str]:
    """List the works that some text cites."""
    return [full for short, full in REFERENCES.items() if short in text]


def _curve(setup: Setup, tag: str) -> str:
    spec = setup.spec
    curve = spec.parameters.curves[tag]
    formula = spec.parameters.sources[next(iter(curve.parameters)), tag].formula
    timed = formula is not None and spec.clock in spec.designs[formula].variables
    return curve.ageing if timed and isinstance(curve, Exponential) else curve.description


def _curves(setup: Setup) -> Iterator[str]:
    parameters = setup.spec.parameters
    if setup.totals.timeless:
        yield "There were no times, so retention was the chance that a tag outlasted one period."
        return
    shapes: dict[str, list[str]] = {}
    starts: dict[str, list[str]] = {}
    for tag in parameters.curves:
        shapes.setdefault(_curve(setup, tag), []).append(tag)
        source = parameters.sources.get(("retain", tag))
        state = "assumed absent" if source is None else "estimated" if source.formula else "fixed"
        if source is not None and source.formula and source.held is not None:
            state = f"estimated where {source.held!r} did not fix it"
        starts.setdefault(state, []).append(tag)
    for text, tags in shapes.items():
        yield f"Retention of {_tags(tags)} {text}."
    for state, tags in starts.items():
        yield f"Immediate (Type I) loss was {state}{f' for {_tags(tags)}' * (len(starts) > 1)}."


def _tags(tags: list[str]) -> str:
    return f"tag{'s' * (len(tags) > 1)} {in_words(tags)}"


def _parameters(setup: Setup, unit: str | None) -> Iterator[str]:
    parameters = setup.spec.parameters
    formulas = [
        f"{formula} ({parameters.link_of(name).replace('additive', 'identity')} link)"
        for name, formula in parameters.formulas.items()
        if name not in parameters.random.values()
    ]
    if formulas:
        yield f"The {'formulas were' if formulas[1:] else 'formula was'} {in_words(formulas)}."
    if parameters.group:
        yield (
            f"Each of the {len(setup.spec.levels):,} groups of {parameters.group} had a normal "
            f"random intercept in {in_words(parameters.random)}, which was integrated out by "
            f"adaptive Gauss-Hermite quadrature with {setup.spec.effect_nodes} nodes. Retention is "
            "averaged over the groups."
        )
    for name, value in parameters.fixed.items():
        if name == "shed" and setup.totals.timeless:
            continue
        if isinstance(value, str):
            yield f"The parameter {name} was held at the value in {value!r} wherever that had one."
        else:
            own = [key for key in parameters.formulas if key.lower().startswith(f"{name.lower()}_")]
            but = f", except for {in_words(own)}" if own else ""
            yield f"The parameter {name} was held at {value:g}{but}."
    if unit and not setup.totals.timeless:
        yield f"Time was measured in {unit}."


def _assumptions(setup: Setup) -> Iterator[str]:
    spec = setup.spec
    dependence = spec.parameters.dependence
    if dependence is not Outcomes or any(len(tags) > 1 for tags in setup.totals.releases):
        yield dependence.description
    tags = {
        source.formula for key, source in spec.parameters.sources.items() if isinstance(key[1], str)
    }
    if any("double" in spec.designs[name].variables for name in tags if name):
        yield "Retention could differ between animals released with one tag and with more."
