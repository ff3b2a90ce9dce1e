"""The formula language: left sides, patsy right sides, and the names that they use.

A right side is a sum of terms, and a term is a product of expressions. An expression is a piece of
Python code, such as ``sex`` or ``np.log(length)``.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from tagloss._errors import FormulaError
from tagloss._formulas.adapter import Term, terms_of

Formulas = str | Sequence[str] | None
# Variables that the model supplies.
TAG_STATES = ("tag", "double", "alone")
# Deeper code would pass Python's limit on recursion.
_MOST_DEPTH = 200
_QUOTED_OR_MARK = re.compile(r"""("[^"]*"|'[^']*'|[;,~\n()\[\]{}])""")
# ``1 | group``, where the group may be in C() and in Q().
_RANDOM_INTERCEPT = re.compile(r"""1 \| (?:C\()?(?:(?P<name>\w+)|Q\((["'])(?P<quoted>.*)\2\))\)?""")


class Names(NamedTuple):
    """The names in a piece of code: those used as values, and those that are called."""

    values: tuple[str, ...]
    called: tuple[str, ...]


@lru_cache(maxsize=1024)
def names_in(code: str) -> Names:
    """List the names that an expression's code looks up, counting ``Q("a name")``."""
    nodes = _nodes_of(code)
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise FormulaError(
            f"In {code!r}, ^ is not a power: Python reads it as exclusive or. Write ** inside I(), "
            "as in I(length**2)."
        )
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {call.func for call in calls}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    # A comprehension or a lambda has names of its own.
    local = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    values = [name.id for name in names if name not in functions and name.id not in local]
    for call in calls:
        is_q = isinstance(call.func, ast.Name) and call.func.id == "Q"
        if is_q and call.args and isinstance(call.args[0], ast.Constant):
            values.append(str(call.args[0].value))
    called = [name.id for name in names if name in functions]
    return Names(tuple(dict.fromkeys(values)), tuple(dict.fromkeys(called)))


def _nodes_of(code: str) -> list[ast.AST]:
    """Parse an expression, and list the nodes of its tree from the top down."""
    too_deep = FormulaError(
        f"The term that begins {code[:40]!r} has more than {_MOST_DEPTH} operations, one inside "
        "another. Work it out beforehand, and make it a column of the data."
    )
    try:
        level: list[ast.AST] = [ast.parse(code, mode="eval")]
    except (SyntaxError, ValueError) as error:
        raise FormulaError(
            f'Cannot read {code!r} in the formula. Join terms with +, and write Q("a name") for a '
            "column whose name has spaces or symbols."
        ) from error
    except (RecursionError, MemoryError) as error:
        raise too_deep from error
    nodes = []
    for _ in range(_MOST_DEPTH):
        nodes += level
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return nodes
    raise too_deep


def is_offset(code: str) -> bool:
    """Say whether an expression is one call to ``offset``."""
    call = ast.parse(code, mode="eval").body
    return isinstance(call, ast.Call) and getattr(call.func, "id", "") == "offset"


@dataclass(frozen=True)
class Formula:
    """One parameter's formula."""

    name: str
    right: str
    # Written for a design array, whose columns keep their own names.
    from_array: bool = False

    def __str__(self) -> str:
        return f"{self.name} ~ {self.right}"

    @cached_property
    def _written(self) -> tuple[Term, ...]:
        """All the terms, with any random intercept."""
        try:
            return terms_of(self.right)
        except Exception as error:
            hint = ' Write Q("a name") for a column whose name has spaces or symbols.'
            raise FormulaError(f"Cannot read the formula '{self}': {error}\n{hint}") from error

    @cached_property
    def terms(self) -> list[Term]:
        """The terms, without a random intercept."""
        return [term for term in self._written if not any(map(_RANDOM_INTERCEPT.fullmatch, term))]

    @cached_property
    def group(self) -> str | None:
        """The column behind ``(1 | group)``, if there is such a term."""
        random = [term for term in self._written if term not in self.terms]
        if not random:
            return None
        if len(random) > 1 or len(random[0]) > 1:
            raise crossed_factors(f"'{self}'")
        match = _RANDOM_INTERCEPT.fullmatch(random[0][0])
        # patsy reads (x + 1 | group) as the two terms x and 1 | group.
        if match is None or not re.search(r"(^|\()\s*1\s*\|", self.right):
            raise random_slope(f"'{self}'")
        return match["name"] or match["quoted"]

    @cached_property
    def codes(self) -> list[str]:
        """The code of each expression in `terms`."""
        return list(dict.fromkeys(code for term in self.terms for code in term))

    @cached_property
    def variables(self) -> list[str]:
        """The names used as values."""
        codes = (code for term in self._written for code in term)
        return list(dict.fromkeys(name for code in codes for name in names_in(code).values))

    def keeping(self, terms: Iterable[Term]) -> Formula:
        """Return the formula with only some terms, and with its offsets and random intercept."""
        kept = set(terms)
        parts = []
        for term in self._written:
            if term not in self.terms:
                random_intercept = term[0]
                parts.append(f"({random_intercept})")
            elif term and (term in kept or any(map(is_offset, term))):
                parts.append(":".join(term))
        has_intercept = () in kept
        if not has_intercept:
            parts.insert(0, "0")
        return Formula(self.name, " + ".join(parts) or "1", self.from_array)


def crossed_factors(where: str) -> FormulaError:
    """Refuse more than one grouping factor."""
    return FormulaError(
        f"{where} has crossed or nested random effects, and a model can have only one grouping "
        "factor. Keep one, and make the other an ordinary term; or join the two in one column."
    )


def random_slope(where: str) -> FormulaError:
    """Refuse a bar that is neither a random intercept nor between true/false values."""
    return FormulaError(
        f"{where} reads as a random slope, which is not supported: only a random intercept, "
        "(1 | group), is, where group is a column. For Python's 'or', make both sides true/false."
    )


def parse(formulas: Formulas) -> list[Formula]:
    """Split a string, or a list of strings, into formulas."""
    if formulas is None:
        return []
    texts = [formulas] if isinstance(formulas, str) else formulas
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise FormulaError(
            "The formula comes first, and is a string such as 'shed ~ sex; retain ~ 1' or a list "
            f"of strings, not a {type(formulas).__name__}."
        )
    result = []
    for statement in (part for text in texts for part in _statements(text)):
        left, tilde, right = (part.strip() for part in statement.partition("~"))
        if not (left and tilde and right):
            raise FormulaError(
                f"{statement!r} is not a formula. Write a parameter, ~ and its terms, as in "
                "'shed ~ 1', and separate formulas with ;"
            )
        result.append(Formula("".join(left.split()), right))
    return result


def _statements(text: str) -> list[str]:
    """Split a text at each semicolon or new line that is outside all brackets and quotes."""
    # A line that ends or begins with an operator goes on.
    text = re.sub(r"(?<=[+~*:-])\s*\n|\n\s*(?=[+*:-])", " ", text)
    statements = [""]
    depth = 0
    for token in _QUOTED_OR_MARK.split(text):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if depth == 0 and token in (";", "\n"):
            statements.append("")
        elif depth == 0 and token in (",", "~") and "~" in statements[-1]:
            # patsy would drop whatever stands before a second ~.
            raise FormulaError(
                f"{text!r} has a stray '{token}' after {statements[-1].strip()!r}. Join terms with "
                "+ and separate formulas with ; as in 'shed ~ sex + length; retain ~ 1'."
            )
        else:
            statements[-1] += " " if token == "\n" else token
    return [statement.strip() for statement in statements if statement.strip()]
