"""Put a report's parts in order, and write it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tagloss._design.animals import read_tags
from tagloss._design.queries import Tags
from tagloss._errors import TagLossError, check_alpha, check_choice, in_words, listing, plural
from tagloss._output.report.ages import check_times
from tagloss._output.report.comparison import Ranking, comparison, quoted, rank
from tagloss._output.report.document import (
    Beside,
    Caution,
    Cautions,
    Fold,
    Heading,
    Paragraph,
    Part,
    Picture,
    beside,
)
from tagloss._output.report.fits import Options
from tagloss._output.report.formats import Format, Html, Latex, Markdown
from tagloss._output.report.left_out import left_out_sentences
from tagloss._output.report.methods import SOFTWARE, data_sentences, references
from tagloss._output.report.sections import STEPS, ModelSections
from tagloss._output.report.word import Word
from tagloss._output.tables import Fit
from tagloss._progress import Progress
from tagloss._results.view import view_of
from tagloss._types import FilePath, Numbers, Seed

# By the ending of the file's name.
FORMATS: dict[str, type[Format]] = {
    ".docx": Word,
    ".html": Html,
    ".htm": Html,
    ".tex": Latex,
    ".md": Markdown,
    ".markdown": Markdown,
}
_HINTS = {
    "Estimates": "coefficients, and what was held fixed",
    "Goodness of fit": "the test, with observed and expected outcomes",
    "Figures": "further figures",
}


@dataclass(frozen=True)
class Average:
    """An answer from several models, which leads a report in place of the best one's own.

    `scope` follows the `headline`, `candidates` is the section on the models, and `methods` has the
    sentences on the candidates and their averaging. `appendix` ends the report.
    """

    headline: str
    scope: str
    tables: Sequence[Part]
    cautions: Sequence[Caution]
    candidates: Sequence[Part]
    methods: Sequence[str]
    appendix: Fold


def report(
    results: Fit | Mapping[Any, Fit],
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
    """Write a report of one fit, or of several.

    Its first sentence is the best model's answer: retention at a telling tag age, and the loss of
    all tags. The estimates and the cautions follow. Several fits are then ranked, where they share
    their records and likelihood. One paragraph gives the methods, and the records, coefficients
    and goodness of fit come last.

    Parameters
    ----------
    results : TagLossResults, Posterior or dict of them
        A fit, or fits by name. Posteriors are not ranked.
    path : str or path
        The file, which is replaced if it exists. Its ending chooses the format: ``.docx``,
        ``.html``, ``.tex`` or ``.md``. The first two hold their figures. The others' are written
        beside them, as ``report-tex-figure-1.pdf`` and so on.
    title : str
        The report's title.
    times : float or array_like, optional
        The tag ages at which to give retention and loss, in the unit that is shown. The first
        sentence is for the first of them above 0. By default, some round ages within the records.
    tags : str or list of str, optional
        As in `TagLossResults.retention`: a type of tag, or a combination such as ``"AB"`` for the
        chance that at least one is still on. By default, each type.
    unit : str, optional
        The unit of time to show, such as ``"years"``. Records built from dates know their unit:
        it is the default, and another converts the times and rates, but not the coefficients. For
        other records this names the unit that they are in.
    alpha, method
        As in `TagLossResults.rates`.
    figures : bool
        Whether to draw figures.
    nrep, seed
        As in `TagLossResults.gof`: replicates for a bootstrap test of fit, and their seed.

    Returns
    -------
    pathlib.Path
        The file written.
    """
    options = Options(unit, alpha, method, figures, nrep, seed, times, tags)
    return write_report(_read_fits(results), path, title, options)


def write_report(
    fits: Mapping[str, Fit],
    path: FilePath,
    title: str,
    options: Options,
    average: Average | None = None,
) -> Path:
    """Write the report of some fits, or of an `average` and the best fit in it."""
    target = check_path(path)
    check_alpha(options.alpha)
    check_choice("method", options.method, ("auto", "profile", "wald"))
    for view in map(view_of, fits.values()):
        if options.tags is not None or options.times is not None:
            read_tags(view.spec, options.tags)
            check_times(view, options.times)
    with Progress("Report", STEPS * len(fits)) as progress:
        models = [ModelSections(name, fit, options, progress) for name, fit in fits.items()]
    parts = list(_body(models) if average is None else _body_of_average(average, models[0]))
    file_format = FORMATS[target.suffix.lower()]
    file_format(target).write(str(title), parts)
    return target


def check_path(path: FilePath) -> Path:
    """Refuse a place that cannot take a report, before any work is done."""
    if not isinstance(path, str | os.PathLike):
        raise TagLossError(f"path must name a file, such as 'report.docx', and is {path!r}.")
    target = Path(path).expanduser()
    if target.suffix.lower() not in FORMATS:
        raise TagLossError(
            f"The ending of {str(path)!r} chooses the format. Use one of {listing(FORMATS)}."
        )
    if target.is_dir() or not target.parent.is_dir():
        raise TagLossError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    return target


def _read_fits(results: Fit | Mapping[Any, Fit]) -> dict[str, Fit]:
    given = results if isinstance(results, Mapping) else {"": results}
    if not given or isinstance(results, list | tuple):
        raise TagLossError('report takes a fit, or a dict of fits by name: {"constant": res}.')
    for fit in given.values():
        if view_of(fit).inference.choose("auto") == "bootstrap":
            raise TagLossError(
                "A bootstrap has no report of its own. Give the fit that it was made from."
            )
    fits = {str(name): fit for name, fit in given.items()}
    if len(fits) < len(given):
        raise TagLossError(f"The names {listing(map(repr, given))} must differ when printed.")
    return fits


def _body(models: Sequence[ModelSections]) -> Iterator[Part]:
    rankings = rank(models)
    # Each set of comparable models has its own result, unless it did not converge.
    leading = [ranking for ranking in rankings if ranking.best.converged] or rankings[:1]
    leaders = [ranking.best for ranking in leading]
    cautions = _cautions(models, leaders)
    for ranking in leading:
        yield Heading(f"Result: {ranking.best.name}" if len(leading) > 1 else "Result", 2)
        yield Paragraph(ranking.best.headline, lead=True)
        yield _introduction(ranking)
        # What casts doubt on the estimates comes before them, and the rest after.
        if ranking is leading[0]:
            yield from _listed([caution for caution in cautions if caution.label])
        yield from ranking.best.answer
        if ranking is leading[-1]:
            yield from _listed([caution for caution in cautions if not caution.label])
    if len(models) > 1:
        yield from comparison(rankings)
    yield from _methods(_sentences_of_all(leading))
    yield _records(models)
    if len(models) == 1:
        yield from _details_of_only_model(models[0])
    else:
        for ranking in rankings:
            for model in ranking.models:
                own = [] if model in leaders else [*_listed(model.cautions), *model.answer]
                yield _details(f"Model: {model.name}", model, own)


def _body_of_average(average: Average, best: ModelSections) -> Iterator[Part]:
    yield Heading("Result", 2)
    yield Paragraph(average.headline, lead=True)
    yield Paragraph(average.scope)
    figure = best.figure
    if isinstance(figure, Picture):
        figure = replace(figure, caption=f"The best model, {quoted(best.name)}. {figure.caption}")
    yield from beside(list(average.tables), figure)
    yield from _listed([*average.cautions, *(each for each in best.cautions if each.general)])
    yield Heading("Candidates", 2)
    yield from average.candidates
    sentences = [*data_sentences(best.data), *average.methods]
    yield from _methods([*sentences, *best.model_methods("the best model"), *best.fit_methods()])
    yield _records([best])

    own: list[Part] = []
    for part in best.answer:
        if isinstance(part, Beside) and part.picture is best.figure:
            own += part.parts
        else:
            own.append(part)
    of_the_records = list(best.data.cautions())
    own += _listed([each for each in best.cautions if each not in of_the_records])
    yield _details(f"The best single model: {best.name}", best, own)
    yield average.appendix


def _introduction(ranking: Ranking) -> Paragraph:
    best = ranking.best
    sentences = [*best.scope, f"The estimates rest on {best.data.size}.", ranking.support()]
    return Paragraph(" ".join(filter(None, [*sentences, best.verdict])))


def _listed(cautions: Sequence[Caution]) -> list[Part]:
    return [Cautions(cautions)] if cautions else []


def _sentences_of(ranking: Ranking) -> list[str]:
    """Return the methods of one set of comparable models."""
    best = ranking.best
    subject = "that model" if len(ranking.models) > 1 else ""
    return [
        *data_sentences(best.data),
        *ranking.methods(),
        *best.model_methods(subject),
        *best.fit_methods(),
    ]


def _sentences_of_all(rankings: Sequence[Ranking]) -> list[str]:
    """Return what the methods of several sets of models share, and then each set's own."""
    first = _sentences_of(rankings[0])
    if len(rankings) == 1:
        return first
    sentences = [f"There were {len(rankings)} separate analyses."]
    each = [_sentences_of(ranking) for ranking in rankings]
    shared = [sentence for sentence in first if all(sentence in own for own in each)]
    if shared:
        sentences += ["What follows holds for each.", *shared]
    for ranking, own in zip(rankings, each, strict=True):
        different = [sentence for sentence in own if sentence not in shared]
        if different:
            sentences += [f"For {quoted(ranking.best.name)}:", *different]
    return sentences


def _methods(sentences: Sequence[str]) -> Iterator[Part]:
    text = " ".join([*sentences, SOFTWARE])
    yield Heading("Methods", 2)
    yield Paragraph(text)
    cited = list(map(Paragraph, references(text)))
    yield Fold("References", "the works that the methods cite", cited)


def _cautions(models: Sequence[ModelSections], leaders: Sequence[ModelSections]) -> list[Caution]:
    """Gather the leaders' cautions and the general ones, each once."""
    items = []
    simulated = [model.name for model in models if model.setup.description.simulated]
    if len(simulated) == len(models):
        items.append(Caution("The records are simulated.", "simulated"))
    elif simulated:
        items.append(Caution(f"The records of {in_words(simulated)} are simulated.", "simulated"))

    models_with: dict[Caution, list[str]] = {}
    for model in models:
        for caution in model.cautions:
            if caution.general or model in leaders:
                models_with.setdefault(caution, []).append(model.name)
    for caution, names in models_with.items():
        of_every_model = len(names) == len(models)
        of_the_only_leader = len(leaders) == 1 and leaders[0].name in names
        if of_every_model or of_the_only_leader:
            items.append(caution)
        else:
            items.append(replace(caution, text=f"{_model_names(names)}: {caution.text}"))
    return items


def _model_names(names: Sequence[str]) -> str:
    return f"{plural('Model', len(names))} {in_words(names)}"


def _records(models: Sequence[ModelSections]) -> Fold:
    """Describe each set of records once."""
    parts: list[Part] = []
    sets: dict[tuple[int, str], list[ModelSections]] = {}
    for model in models:
        set_aside = " ".join(left_out_sentences(model.setup.totals, brief=False))
        sets.setdefault((model.setup.totals.fingerprint, set_aside), []).append(model)
    for (_, set_aside), sharing in sets.items():
        if len(models) == 1:
            subject = "The fit"
        elif len(sets) == 1:
            subject = "Every model"
        else:
            subject = _model_names([model.name for model in sharing])
        data = sharing[0].data
        parts.append(Paragraph(f"{subject} used {data.size}. {set_aside or 'None was set aside.'}"))
        parts += data.records()
    return Fold("Records", "the animals used, by outcome", parts)


def _details_of_only_model(model: ModelSections) -> Iterator[Part]:
    for title, parts in model.details.items():
        if parts:
            yield Fold(title, _HINTS[title], parts)


def _details(title: str, model: ModelSections, own: list[Part]) -> Fold:
    """Fold away one of several models, with its `own` answer unless that leads the report."""
    parts = list(own)
    for heading, section in model.details.items():
        if section:
            parts += [Heading(heading, 3), *section]
    return Fold(title, model.description, parts)
