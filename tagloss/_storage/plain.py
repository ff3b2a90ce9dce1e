"""Values as plain Python types, which load under any version of numpy, pandas or tagloss."""

from __future__ import annotations

import datetime
import decimal
import importlib
import io
import pickle
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tagloss._design.model_data import State
from tagloss._errors import TagLossError

# None, a bool, a number, text, bytes, or a list or tuple of such values.
Plain: TypeAlias = Any


def if_used(**parts: object) -> State:
    """Keep the parts that hold something, so that a file needs no newer format than it must."""
    return {key: part for key, part in parts.items() if part}


def public(name: str) -> Any:
    """Return what tagloss calls by a name, or None. Files hold such names, and no private ones."""
    return getattr(sys.modules["tagloss"], name, None)


def encode(value: object) -> Plain:
    """Return plain types; a tuple's first item says what it stands for."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) is list:
        return [encode(item) for item in value]
    if type(value) is tuple:
        return ("tuple", [encode(item) for item in value])
    if type(value) is dict:
        return ("dict", [[encode(key), encode(item)] for key, item in value.items()])
    if isinstance(value, ModuleType):
        return ("module", value.__name__)
    return _encode_table(value)


def _encode_table(value: object) -> Plain:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        kind = {"b": "|b1", "f": "<f8"}.get(value.dtype.kind, "<i8")
        return ("array", kind, list(value.shape), value.astype(kind).tobytes())
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return ("objects", list(value.shape), encode(value.ravel().tolist()))
    if isinstance(value, pd.Index):
        return ("index", _encode_column(value))
    if isinstance(value, pd.Series):
        return ("series", encode(value.to_frame()), encode(value.name))
    if isinstance(value, pd.Categorical):
        return (
            "categorical",
            encode(value.codes),
            encode(value.categories.tolist()),
            bool(value.ordered),
        )
    if isinstance(value, pd.DataFrame):
        columns = [[encode(name), _encode_column(column)] for name, column in value.items()]
        levels = [
            _encode_column(value.index.get_level_values(k)) for k in range(value.index.nlevels)
        ]
        return (
            "frame",
            columns,
            levels,
            encode(list(value.index.names)),
            encode(dict(value.attrs)),
        )
    return _encode_scalar(value)


def _encode_scalar(value: object) -> Plain:
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Interval):
        return ("interval", encode(value.left), encode(value.right), value.closed)
    if isinstance(value, datetime.datetime):
        return ("timestamp", value.isoformat())
    if isinstance(value, datetime.date | datetime.time):
        return ("date" if isinstance(value, datetime.date) else "time", value.isoformat())
    if isinstance(value, datetime.timedelta):
        return ("timedelta", pd.Timedelta(value).isoformat())
    if isinstance(value, pd.Period):
        return ("period", str(value), value.freqstr)
    if isinstance(value, decimal.Decimal):
        return ("decimal", str(value))
    return ("object", getattr(value, "__name__", type(value).__name__), _pickle_code(value))


def _pickle_code(value: object) -> bytes:
    """Store one of the caller's own functions, curves or objects, which can only be code."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: object) -> str | None:
            # Our classes, such as the base of the caller's curve, go by their public names.
            if not (isinstance(item, type) and item.__module__.startswith("tagloss.")):
                return None
            return item.__name__ if public(item.__name__) is item else None

    data = io.BytesIO()
    try:
        Pickler(data, protocol=4).dump(value)
    except (TypeError, pickle.PicklingError) as error:
        raise TagLossError(f"The fit uses {value!r}, which cannot be saved: {error}") from error
    return data.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> type:
        return public(name)


def _encode_column(column: pd.Series | pd.Index) -> Plain:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return encode(column.array)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return encode(column.to_numpy())
    nullable = column.dtype.kind in "biuf"
    return ("column", encode(column.tolist()), str(column.dtype) if nullable else None)


def decode(value: Plain) -> Any:
    """Undo `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, tuple):
        return value
    return _DECODERS[value[0]](*value[1:])


def _decode_frame(columns: Plain, levels: Plain, names: Plain, attributes: Plain) -> pd.DataFrame:
    levels = decode(levels)
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    columns = decode(columns)
    # Names may repeat, so the columns go in by their places.
    by_place = {place: values for place, (_, values) in enumerate(columns)}
    frame = pd.DataFrame(by_place, pd.RangeIndex(len(index)))
    frame.columns = pd.Index([name for name, _ in columns])
    frame.index = index.set_names(decode(names))
    frame.attrs.update(decode(attributes))
    return frame


def _decode_object(description: str, data: bytes) -> object:
    try:
        return _Unpickler(io.BytesIO(data)).load()
    except Exception as error:
        raise TagLossError(
            f"The saved fit uses your own {description}, which cannot be loaded here: {error!r}. "
            "Make its module importable, and use the Python version that saved the fit."
        ) from error


_DECODERS: dict[str, Callable[..., object]] = {
    "tuple": lambda items: tuple(decode(items)),
    "dict": lambda pairs: dict(decode(pairs)),
    "module": importlib.import_module,
    "array": lambda kind, shape, data: np.frombuffer(data, kind).reshape(shape).copy(),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        decode(codes), decode(levels), ordered
    ),
    "column": lambda items, kind: pd.Series(decode(items), dtype=kind).array,
    "objects": lambda shape, items: np.fromiter(decode(items), object).reshape(shape),
    "index": lambda column: pd.Index(decode(column)),
    "series": lambda frame, name: decode(frame).iloc[:, 0].rename(decode(name)),
    "frame": _decode_frame,
    "interval": lambda left, right, closed: pd.Interval(decode(left), decode(right), closed),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": pd.Period,
    "decimal": decimal.Decimal,
    "object": _decode_object,
}
