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
