"""Lets plain pickles open that name a module or a class which has moved.

Fits and posteriors are saved without naming our modules. Smaller results, such as a test of fit,
are pickled by the module of their class, and a bootstrap of 0.1.0 or 0.2.0 held much of that
release's insides. ``pickle`` imports each module by name, so the import system is the one place
where we can answer. This module is imported with the package, and needs only the standard library.
"""

from __future__ import annotations

import importlib
import pkgutil
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Modules that a release's pickles name for a result or a public class, and that are gone.
_RELEASED_MODULES = {
    "tagloss._engine",
    "tagloss._engine.curves",
    "tagloss._engine.families",
    "tagloss._results.bootstrap",
    "tagloss._results.fit_checks",
    "tagloss._results.margins",
    "tagloss._results.outcomes",
    "tagloss._results.predictive",
}
# Where the classes are today that users are handed, but that have no public name.
_HOMES = {
    "BootstrapResults": "tagloss._storage.old_bootstraps",
    "GoodnessOfFit": "tagloss._design.fit_checks",
    "MarginalEffects": "tagloss._design.predictions",
    "OutcomePrediction": "tagloss._design.predictions",
    "PredictiveCheck": "tagloss._design.fit_checks",
}


class _StoredClass(type):
    def __getattr__(cls, name: str) -> type:
        return _stand_in(name)


class Stored(metaclass=_StoredClass):
    """Stands in for an object of a class that is gone, and keeps what the pickle said of it.

    Its attributes are the stored ones. `arguments` are the items of a named tuple, or the arguments
    of the function that was to rebuild it.
    """

    arguments: tuple[Any, ...] = ()

    def __new__(cls, *arguments: object) -> Stored:
        """Keep the arguments."""
        stored = super().__new__(cls)
        if arguments:
            stored.arguments = arguments
        return stored

    def __getattr__(self, name: str) -> type:
        # A pickled method is looked up on its object, and is never called here.
        return _stand_in(name)


def _stand_in(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return _StoredClass(name, (Stored,), {})


def _released_name(module: str, name: str) -> object:
    """Return today's class for a name in a released module, or a stand-in while those are on."""
    package = sys.modules["tagloss"]
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name[:1].isupper() and name in package.__all__:
        return getattr(package, name)
    if FINDER.standing_in:
        return _stand_in(name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Finder:
    """Makes an empty module for each released one that Python's own finders did not find."""

    def __init__(self) -> None:
        self.standing_in = False
        self._answering: list[ModuleType] = []

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in _RELEASED_MODULES or (self.standing_in and name.startswith("tagloss.")):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_released_name, module.__name__)

    def start_standing_in(self) -> None:
        """Answer for every private module and class that is gone, until `stop_standing_in`."""
        if self.standing_in:
            return
        package = sys.modules["tagloss"]
        for found in pkgutil.walk_packages(package.__path__, "tagloss."):
            if found.ispkg or found.name == "tagloss.__main__":
                continue
            module = importlib.import_module(found.name)
            self.exec_module(module)
            self._answering.append(module)
        self.standing_in = True

    def stop_standing_in(self) -> None:
        """Let a name that does not exist be an error again."""
        self.standing_in = False
        while self._answering:
            del vars(self._answering.pop())["__getattr__"]


FINDER = _Finder()
sys.meta_path.append(FINDER)
