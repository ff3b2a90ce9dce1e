"""Put a report's parts in order, and write it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tagloss._errors import (
    TagLossError,
    check_alpha,
    check_choice,
    import_extra,
    in_words,
    listing,
    warn,
)
from tagloss._output.notes import plural
from tagloss._output.report.comparison import Ranking, comparison, quoted, rank
from tagloss._output.report.document import Caution, Cautions, Fold, Heading, Paragraph, Part
from tagloss._output.report.fits import Options
from tagloss._output.report.formats import FORMATS
from tagloss._output.report.methods import references
from tagloss._output.report.sections import STEPS, ModelSections
from tagloss._output.tables import Fit
from tagloss._progress import Progress
from tagloss._results.view import view_of
from tagloss._types import FilePath, Seed

_HINTS = {
    "Estimates": "coefficients, and what was held fixed",
    "Goodness of fit": "the test, with observed and expected outcomes",
    "Figures": "further figures",
    "Methods": "a paragraph for a paper",
}


def report(
    results: Fit | Mapping[Any, Fit],
    path: FilePath,
    *,
    title: str = "Tag shedding",
    unit: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    figures: bool = True,
    nrep: int = 0,
    seed: Seed = None,
) -> Path:
    """Write a report of one fit, or of several.

    It leads with the answer: the best model, the cautions that go with it, and its retention and
    rates. Several fits are then ranked, where they share their records and likelihood, and set
    side by side. The records, coefficients, goodness of fit and methods are folded away below.

    Parameters
    ----------
    results : TagLossResults, Posterior or dict of them
        A fit, or fits by name. Posteriors are not ranked.
    path : str or path
        The file, which is replaced if it exists. Its ending chooses the format: ``.html``,
        ``.tex`` or ``.md``. HTML holds its figures. The others' are written beside them, as
        ``report-tex-figure-1.png`` and so on.
    title : str
        The report's title.
    unit : str, optional
        The unit of time to show, such as ``"years"``. Records built from dates know their unit:
        it is the default, and another converts the times and rates, but not the coefficients. For
        other records this names the unit that they are in.
    alpha, method
        As in `TagLossResults.rates`.
    figures : bool
        Whether to draw figures. Without matplotlib they are left out, with a warning.
    nrep, seed
        As in `TagLossResults.gof`: replicates for a bootstrap test of fit, and their seed.

    Returns
    -------
    pathlib.Path
        The file written.
    """
    options = Options(unit, alpha, method, figures, nrep, seed)
    return write_report(_read_fits(results), path, title, options)


def write_report(
    fits: Mapping[str, Fit],
    path: FilePath,
    title: str,
    options: Options,
    opening: Sequence[Part] = (),
) -> Path:
    """Write the report of some fits. An `opening` gives the answer in place of the best of them."""
    target = check_path(path)
    check_alpha(options.alpha)
    check_choice("method", options.method, ("auto", "profile", "wald"))
    lacks_matplotlib = options.figures and not _can_draw()
    if lacks_matplotlib:
        options = replace(options, figures=False)
    with Progress("Report", STEPS * len(fits)) as progress:
        models = [ModelSections(name, fit, options, progress) for name, fit in fits.items()]
    heading = "The best single model" if opening else "Result"
    parts = [*opening, *_body(models, heading)]
    if lacks_matplotlib:
        parts.append(Paragraph("There are no figures, because matplotlib is not installed."))
    file_format = FORMATS[target.suffix.lower()]
    file_format(target).write(str(title), parts)
    return target


def check_path(path: FilePath) -> Path:
    """Refuse a place that cannot take a report, before any work is done."""
    if not isinstance(path, str | os.PathLike):
        raise TagLossError(f"path must name a file, such as 'report.html', and is {path!r}.")
    target = Path(path).expanduser()
    if target.suffix.lower() not in FORMATS:
        raise TagLossError(
            f"The ending of {str(path)!r} chooses the format. Use one of {listing(FORMATS)}."
        )
    if target.is_dir() or not target.parent.is_dir():
        raise TagLossError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    return target


def _can_draw() -> bool:
    """Say whether matplotlib is installed, and warn if it is not."""
    try:
        import_extra("matplotlib", "plot")
    except ImportError as error:
        warn(f"The report has no figures. {error}", UserWarning)
        return False
    return True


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


def _body(models: Sequence[ModelSections], heading: str) -> Iterator[Part]:
    rankings = rank(models)
    # Each set of comparable models has its own result, unless it did not converge.
    leading = [ranking for ranking in rankings if ranking.best.converged] or rankings[:1]
    leaders = [ranking.best for ranking in leading]
    for ranking in leading:
        yield Heading(f"{heading}: {ranking.best.name}" if len(leading) > 1 else heading, 2)
        yield _introduction(ranking, named=len(models) > 1)
        if ranking is leading[0]:
            yield from _cautions(models, leaders)
        yield from ranking.best.answer
    if len(models) > 1:
        yield from comparison(rankings)
    yield Fold("Records", "the animals used, by outcome", list(_records(models)))
    if len(models) == 1:
        yield from _details_of_only_model(models[0])
    else:
        for ranking in rankings:
            for model in ranking.models:
                yield _details(model, leads=model in leaders)
    cited = references(" ".join(model.methods for model in models))
    if cited:
        yield Fold("References", "the works that the methods cite", list(map(Paragraph, cited)))


def _introduction(ranking: Ranking, *, named: bool) -> Paragraph:
    best = ranking.best
    subject = f"Model {quoted(best.name)}" if named else "The model"
    sentences = [
        ranking.support(),
        f"{subject} is {best.description}, fitted to {best.data.size}.",
        best.verdict,
    ]
    return Paragraph(" ".join(sentence for sentence in sentences if sentence))


def _cautions(models: Sequence[ModelSections], leaders: Sequence[ModelSections]) -> Iterator[Part]:
    """Gather the leaders' cautions and the general ones, each once, with the doubts first."""
    items = []
    simulated = [model.name for model in models if model.setup.description.simulated]
    if len(simulated) == len(models):
        items.append(Caution("The records are simulated."))
    elif simulated:
        items.append(Caution(f"The records of {in_words(simulated)} are simulated."))

    models_with: dict[Caution, list[str]] = {}
    for model in models:
        for caution in model.cautions:
            if caution.general or model in leaders:
                models_with.setdefault(caution, []).append(model.name)
    for caution in sorted(models_with, key=lambda each: not each.label):
        names = models_with[caution]
        of_every_model = len(names) == len(models)
        of_the_only_leader = len(leaders) == 1 and leaders[0].name in names
        if of_every_model or of_the_only_leader:
            items.append(caution)
        else:
            items.append(replace(caution, text=f"{_model_names(names)}: {caution.text}"))
    if items:
        yield Cautions(items)


def _model_names(names: Sequence[str]) -> str:
    return f"{plural('Model', len(names))} {in_words(names)}"


def _records(models: Sequence[ModelSections]) -> Iterator[Part]:
    """Describe each set of records once."""
    sets: dict[tuple[int, str], list[ModelSections]] = {}
    for model in models:
        set_aside = " ".join(caution.text for caution in model.data.cautions())
        sets.setdefault((model.setup.totals.fingerprint, set_aside), []).append(model)
    for (_, set_aside), sharing in sets.items():
        if len(models) == 1:
            subject = "The fit"
        elif len(sets) == 1:
            subject = "Every model"
        else:
            subject = _model_names([model.name for model in sharing])
        data = sharing[0].data
        yield Paragraph(f"{subject} used {data.size}. {set_aside or 'None was set aside.'}")
        yield from data.records()


def _details_of_only_model(model: ModelSections) -> Iterator[Part]:
    for title, parts in model.details.items():
        if parts:
            yield Fold(title, _HINTS[title], parts)


def _details(model: ModelSections, *, leads: bool) -> Fold:
    """Fold away one of several models, with its answer unless that leads the report."""
    parts: list[Part] = []
    if not leads:
        if model.cautions:
            parts.append(Cautions(model.cautions))
        parts += model.answer
    for title, section in model.details.items():
        if section:
            parts += [Heading(title, 3), *section]
    return Fold(f"Model: {model.name}", model.description, parts)
