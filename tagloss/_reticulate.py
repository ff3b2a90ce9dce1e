"""Helping R's reticulate with the values that it would refuse or spoil on their way to Python.

It refuses a formula and a missing date. It turns NA into ``True`` in a logical column, and into
``"NA"`` in a column of text. Nothing can be done about that once the values are here, so R is given
methods for ``r_to_py``, reticulate's own way of adding a conversion. Other values pass as before.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_R_METHODS = r"""
local({
  reticulate <- asNamespace("reticulate")
  usual_frame <- utils::getS3method("r_to_py", "data.frame", envir = reticulate)

  # A formula goes as text, with Python's spelling of powers, functions and dotted names.
  formula_to_py <- function(x, convert = FALSE) {
    variables <- all.vars(x[[length(x)]])
    odd <- variables[!grepl("^[[:alpha:]_][[:alnum:]_]*$", variables)]
    quoted <- sapply(odd, function(name) call("Q", name), simplify = FALSE)
    text <- paste(deparse(do.call(substitute, list(x[[length(x)]], quoted))), collapse = " ")
    text <- gsub("^", "**", text, fixed = TRUE)
    text <- gsub("(?<![\\w.])(log|log10|exp|sqrt|floor)\\(", "np.\\1(", text, perl = TRUE)
    text <- gsub("(?<![\\w.])(as\\.)?factor\\(", "C(", text, perl = TRUE)
    left <- if (length(x) == 3) deparse(x[[2]]) else ""
    reticulate::r_to_py(paste(left, "~", text), convert)
  }

  # The missing cells are filled for the journey, and emptied again in Python.
  frame_to_py <- function(x, convert = FALSE) {
    gaps <- list()
    for (place in seq_along(x)) {
      column <- x[[place]]
      is_date <- inherits(column, "Date")
      is_spoilt <- is_date || is.character(column) || is.logical(column)
      if (is_spoilt && is.null(dim(column)) && anyNA(column)) {
        gaps[[names(x)[place]]] <- as.list(which(is.na(column)) - 1L)
        if (is_date) x[[place]][is.na(column)] <- as.Date("1970-01-01")
      }
    }
    frame <- usual_frame(x, convert)
    for (name in names(gaps)) {
      reticulate::import("tagloss._reticulate")$empty_cells(frame, name, gaps[[name]])
    }
    frame
  }

  registerS3method("r_to_py", "formula", formula_to_py, envir = reticulate)
  registerS3method("r_to_py", "data.frame", frame_to_py, envir = reticulate)
  TRUE
})
"""


def register_conversions() -> None:
    """Give R the methods, if this Python is running inside it."""
    # reticulate builds in this module. Its object r, in the main one, runs R's code.
    if "rpycall" not in sys.builtin_module_names:
        return
    try:
        vars(sys.modules["__main__"])["r"][_R_METHODS]
    except Exception as error:
        warnings.warn(
            f"tagloss could not add its conversions to reticulate ({error}). Write formulas as "
            "text. NA will arrive as True in a logical column and as 'NA' in text, so make such "
            "columns factors, and dates too if any is missing.",
            stacklevel=2,
        )


def empty_cells(frame: pd.DataFrame, name: str, rows: Sequence[int]) -> None:
    """Make some cells of a column missing, in a table that has just come from R."""
    cells = frame[name].to_numpy(dtype=object, copy=True)
    cells[list(rows)] = None
    frame[name] = cells
