"""Several models: their ranking, and their rates side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import pandas as pd

from tagloss._comparison import compare
from tagloss._errors import TagLossError, in_words
from tagloss._markup import Table
from tagloss._output.report.document import Heading, Paragraph, Part
from tagloss._output.report.methods import candidate_sentences, criterion_in_words
from tagloss._output.report.sections import ModelSections
from tagloss._results.comparisons import check_comparable
from tagloss._results.results import TagLossResults

# A table with more rates than this, and than models, has a row for each rate.
_MOST_COLUMNS = 6
# Models this close to the best are about as well supported.
_CLOSE = 2
_MOST_NAMED = 3


def quoted(name: str) -> str:
    """Put a model's name in quotation marks."""
    return f"\u201c{name}\u201d"


def _maximum(model: ModelSections) -> TagLossResults:
    """Return a model's fit for ranking. `check_comparable` refuses any but a maximum."""
    return cast(TagLossResults, model.reported.fit)


class Ranking:
    """Models that share their records and their likelihood, best first. One alone is not ranked."""

    def __init__(self, models: Sequence[ModelSections]) -> None:
        self.models = list(models)
        self._c_hat = max(model.reported.c_hat for model in models)
        self._criterion = "AIC" if self._c_hat == 1 else "QAIC"
        if len(models) > 1:
            order = list(self._table.index)
            self.models.sort(key=lambda model: order.index(model.name))

    @cached_property
    def _table(self) -> pd.DataFrame:
        return compare({model.name: _maximum(model) for model in self.models}, self._c_hat)

    @property
    def best(self) -> ModelSections:
        """The model with the most support."""
        return self.models[0]

    def support(self) -> str:
        """Say how far the best model is ahead."""
        if len(self.models) == 1:
            return ""
        table = self._table
        text = (
            f"Of {len(table)} models, {quoted(self.best.name)} has the lowest {self._criterion}, "
            f"with a weight of {table['weight'].iloc[0]:.2f}."
        )
        close = [name for name, delta in table["delta"].iloc[1:].items() if delta < _CLOSE]
        if not close:
            return text
        text += f" The records support {in_words(map(quoted, close[:_MOST_NAMED]))} about as well"
        if len(close) > _MOST_NAMED:
            text += f", among {len(close)} in all"
        return f"{text}."

    def methods(self) -> Iterator[str]:
        """Yield the sentences on the candidates, and on the choice among them."""
        if len(self.models) == 1:
            return
        yield from candidate_sentences([model.setup for model in self.models])
        yield (
            f"They were ranked by {criterion_in_words(self._c_hat)}, and the estimates are those "
            f"of the best model, whose Akaike weight was {self._table['weight'].iloc[0]:.2f}. Its "
            "intervals do not allow for that choice."
        )

    def parts(self) -> Iterator[Part]:
        """Yield the table of information criteria, and what it assumes."""
        yield self._criteria_table()
        if any(model.reported.c_hat != self._c_hat for model in self.models):
            yield Paragraph(
                "These fits have different values of c-hat. The ranking uses the largest, and each "
                "model's intervals use its own."
            )
        if any(_maximum(model).cov_type != "nonrobust" for model in self.models):
            yield Paragraph("The ranking takes animals as independent, whatever the covariance.")

    def _criteria_table(self) -> Table:
        title = f"Ranked by {self._criterion}"
        if self._c_hat == 1:
            criteria = {"aic": "AIC", "aicc": "AICc", "bic": "BIC"}
        else:
            criteria = {"qaic": "QAIC", "qaicc": "QAICc"}
            title += f", with c-hat = {self._c_hat:.4g}"
        header = ["model", "coefficients", "log-likelihood", *criteria.values()]
        header += [f"{self._criterion} above best", "weight"]
        rows = []
        for name, row in self._table.iterrows():
            numbers = [f"{row[column]:.2f}" for column in ("llf", *criteria, "delta")]
            weight = f"{row['weight']:.3f}" if row["weight"] >= 0.001 else "< 0.001"
            rows.append([str(name), f"{row['parameters']:.0f}", *numbers, weight])

        doubts = [_doubts(model) for model in self.models]
        if any(doubts):
            header.append("cautions")
            for cells, text in zip(rows, doubts, strict=True):
                cells.append(text)
        return Table(header, rows, title)


def _doubts(model: ModelSections) -> str:
    labels = [caution.label for caution in model.cautions if caution.label]
    return ", ".join(dict.fromkeys(labels))


def _comparable(first: ModelSections, second: ModelSections) -> bool:
    try:
        check_comparable({"first": _maximum(first), "second": _maximum(second)})
    except TagLossError:
        return False
    return True


def rank(models: Sequence[ModelSections]) -> list[Ranking]:
    """Divide models into the sets that can be ranked together."""
    sets: list[list[ModelSections]] = []
    for model in models:
        for comparable in sets:
            if _comparable(comparable[0], model):
                comparable.append(model)
                break
        else:
            sets.append([model])
    return [Ranking(comparable) for comparable in sets]


def comparison(rankings: Sequence[Ranking]) -> Iterator[Part]:
    """Yield the section that compares the models."""
    yield Heading("Comparison", 2)
    unranked = []
    for ranking in rankings:
        if len(ranking.models) > 1:
            yield from ranking.parts()
        else:
            unranked.append(ranking.best.name)
    if len(rankings) > 1:
        text = (
            "Only maximum-likelihood fits that converged, with the same records and the same "
            "likelihood, can be ranked together."
        )
        if unranked:
            text += f" Not ranked: {in_words(unranked)}."
        yield Paragraph(text)
    yield _side_by_side([model for ranking in rankings for model in ranking.models])
    yield Paragraph(
        "A cell is empty where the model does not estimate that parameter. A name without a tag "
        "type is shared among types. Parameters of different curves do not mean the same thing."
    )


def _side_by_side(models: Sequence[ModelSections]) -> Table:
    """Set out every model's rates as Barrowman and Myers' (1996) Table 2 does."""
    all_cells = [model.rates.comparison_cells() for model in models]
    labels = sorted({label for cells in all_cells for label in cells})
    rows = []
    for model, cells in zip(models, all_cells, strict=True):
        name = model.name if model.converged else f"{model.name} (not converged)"
        rates = [cells.get(label, "") for label in labels]
        llf = "" if model.reported.llf is None else f"{model.reported.llf:.2f}"
        rows.append([name, *rates, f"{model.setup.totals.animals:,}", llf])
    header = ["model", *labels, "animals", "log-likelihood"]
    table = Table(header, rows, "Estimates (standard errors)")
    if len(labels) > max(_MOST_COLUMNS, len(models)):
        return table.transposed()
    return table
