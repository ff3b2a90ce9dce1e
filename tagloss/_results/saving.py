"""Saving and loading, as methods of fits and posteriors. Their ``__reduce__`` gives the format."""

from __future__ import annotations

import contextlib
import copy
import os
import pickle
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar, cast

from tagloss._errors import TagLossError
from tagloss._results.estimates import Estimates
from tagloss._types import FilePath

if TYPE_CHECKING:
    from tagloss._models.base import TagLossModel
    from tagloss._results.posterior import Posterior
    from tagloss._results.results import TagLossResults

File = FilePath | IO[bytes]
_Copied = TypeVar("_Copied")


def without_records(model: TagLossModel) -> TagLossModel:
    """Return a copy of a model that has only the totals of its records."""
    return model._with_data(None)


def shallow_copy(self: _Copied) -> _Copied:
    """Copy the attributes, where ``copy.copy`` would otherwise go through the saved format."""
    twin = object.__new__(type(self))
    vars(twin).update(vars(self))
    return twin


def save(self: TagLossResults | Posterior, fname: File, remove_data: bool = False) -> None:
    """Save the fit, in a form that later versions of tagloss can load.

    Parameters
    ----------
    fname : str, path or binary file
        Where to write.
    remove_data : bool
        Leave the records out of the file. This fit keeps them.
    """
    saved = self
    if remove_data:
        saved = copy.copy(self)
        saved.remove_data()
    data = pickle.dumps(saved, protocol=4)
    if isinstance(fname, str | os.PathLike):
        Path(fname).write_bytes(data)
    else:
        fname.write(data)


def load(fname: File) -> TagLossResults | Posterior:
    """Load a saved fit. It is a pickle, and runs code: load only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
        What `save` wrote.

    Returns
    -------
    TagLossResults or Posterior

    Notes
    -----
    A fit opens under any version of pandas. ``pickle`` and ``copy.deepcopy`` work too, and a
    bootstrap is saved with ``pickle``. A fit that was saved without its records gives its summary,
    Wald intervals and predictions for new rows. It cannot profile, simulate or test its fit.

    Your own functions, curves and subclasses are stored by cloudpickle. Those from a module need
    that module. Those from a script or a notebook, or that read a global variable, load only under
    the same minor version of Python. A warning says if one gives another log-likelihood than was
    saved. A subclass keeps its attributes even with ``remove_data=True``.

    **The format.** The pickle is one call, ``tagloss._restore({"format": 1, "tagloss": version,
    "state": ...})``. It declares the lowest format that can hold it: 2 adds such things as random
    effects, frailty and followed animals, and 3 adds trials, returns by period and the unit of
    time. The state is made of plain Python types. A tuple's first item names what it stands for,
    such as ``"array"`` or ``"frame"``. Its main keys are these.

    - ``model`` and ``options``: the class's public name, and its options.
    - ``structure``: formulas, curves, fixed values, levels, what patsy's transforms learnt, and
      ``basis``, the matrix from scaled coefficients to ``params``.
    - ``records`` and ``starts``: the records with their source table, and the starting points.
    - ``totals``: the counts that stand in for removed records.
    - ``subclass``: your own class and its attributes.
    - ``fit``: ``params``, ``llf`` and any constraints; and in scaled coefficients the maximum, its
      covariances and its boundary directions.
    - ``posterior``: the draws in scaled coefficients, the priors and the diagnostics.
    """
    data = Path(fname).read_bytes() if isinstance(fname, str | os.PathLike) else fname.read()
    loaded = None
    # Every saved fit begins by naming the function that restores it.
    if b"_restore" in data[:64]:
        with contextlib.suppress(pickle.UnpicklingError, EOFError):
            loaded = pickle.loads(data)
    if not isinstance(loaded, Estimates):
        raise TagLossError(f"{fname} is not a complete fit saved by tagloss.")
    return cast("TagLossResults | Posterior", loaded)
