"""List every public name with its arguments, as in ``tests/released_names.txt``."""

import contextlib
import importlib
import inspect
import io
import re
import warnings

import tagloss
import tagloss.formula.api as tlf
from tagloss._cli import main

MODULES = ["", ".formula.api", ".records", ".classical", ".assumptions", ".planning", ".export"]


def arguments(function):
    """Write arguments in order, with ``=`` and any plain default, and ``*`` before keywords."""
    parts = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if each.name != "self" and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            parts.append(each.name + ("" if each.default is each.empty else f"={each.default!r}"))
    return "; ".join(parts)


def members(path, kind):
    for name in dir(kind):
        owner = next((k for k in kind.__mro__ if name in vars(k)), object)
        if not name.startswith("_") and owner.__module__.startswith("tagloss"):
            member = getattr(kind, name)
            yield f"{path}.{name}" + (f"({arguments(member)})" if inspect.isroutine(member) else "")


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    found = re.findall(r"^ +(?:-\w(?: \S+)?, )?(--[\w-]+)", text.getvalue(), re.MULTILINE)
    return [f"tagloss {command} {flag}" for flag in sorted(set(found))]


def returned():
    """Return an example of each class that users are handed, and never build by hand."""
    cod = tagloss.datasets.load_cod().data.assign(late=lambda rows: rows["year"] > 2)
    fit = tlf.conditional("shed ~ late", cod).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [fit.bootstrap(2, seed=1), fit.gof(), fit.get_prediction()]
        found += [fit.get_margeff(), fit.get_influence(), fit]
    return found


def attributes(example):
    """List the members of an object's class, and the attributes that its constructor set."""
    path = type(example).__name__
    if path not in tagloss.__all__:
        yield from members(path, type(example))
    yield from (f"{path}.{name}" for name in vars(example) if not name.startswith("_"))


def describe():
    lines = []
    for suffix in [*MODULES, ".datasets"]:
        module = importlib.import_module(tagloss.__name__ + suffix)
        for name in module.__all__:
            path, item = f"{module.__name__}.{name}", getattr(module, name)
            error = inspect.isclass(item) and issubclass(item, Exception)
            lines.append(f"{path}({arguments(item)})" if callable(item) and not error else path)
            lines += members(path, item) if inspect.isclass(item) else []
    for example in returned():
        lines += attributes(example)
    return [*lines, *flags("analyse"), *flags("fit"), *flags("check")]
