"""Names for the kinds of argument that many functions take."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tagloss._arrays import Array

# A user's table: a DataFrame, a dict of columns, or a polars frame.
Table: TypeAlias = pd.DataFrame | Mapping[str, Any]
# A column of a table, by its name.
ColumnName: TypeAlias = Hashable
# A value for each row.
Column: TypeAlias = pd.Series | Array | Sequence[Any]
# The covariates at which to predict: a table, or a dict of values.
Exog: TypeAlias = Table | None
# One number or several, such as times or coefficients.
Numbers: TypeAlias = float | Sequence[float] | Array | pd.Series
# What selects rows of an array: a mask, positions or a slice.
Selection: TypeAlias = Array | slice
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
FilePath: TypeAlias = str | os.PathLike[str]
