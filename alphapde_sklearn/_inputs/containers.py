"""Take any container apart into values, names and units, without importing its library."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array, Index
from .units import NO_UNIT, unit_of

_PLAIN = (int, float, complex, str, bytes, np.number, np.bool_, type(None))


@dataclass(frozen=True, eq=False)
class Labelled:
    """What a container held. Every mark of a missing value has become NaN."""

    values: Any  # bare, and not yet checked: an array, or a list that NumPy reads without loss
    names: tuple[str, ...] | None = None  # along the last axis; of a single column, its own
    units: Any = NO_UNIT  # text that broadcasts to the values

    @property
    def has_units(self) -> bool:
        return bool(np.any(np.not_equal(np.asarray(self.units, object), NO_UNIT)))

    def column_units(self, n_columns: int) -> tuple[str, ...]:
        """Return the units of the first row, or () if there are none."""
        if not self.has_units:
            return ()
        return tuple(np.resize(np.ravel(self.units)[:n_columns], n_columns).tolist())


def unpack(data: Any, name: str) -> Labelled:
    """Return the contents of a table, a record, a column, an array, a list or a number."""
    if isinstance(data, Labelled):
        return data
    if (columns := columns_of(data)) is not None:
        return _joined(columns, name)
    if isinstance(data, list | tuple):
        return Labelled(data) if _is_bare(data) else _stacked(data, name)
    if getattr(getattr(data, "dtype", None), "kind", None) in ("m", "M"):
        raise TypeError(f"{name} holds dates or durations. Convert them to numbers in one unit.")
    label = getattr(data, "name", None)
    names = (label,) if isinstance(label, str) and label and np.ndim(data) == 1 else None
    if is_pandas(data):  # pandas, whose attributes may be entries, and whose NA is no float
        return Labelled(_blanked(data.to_numpy(), np.asarray(data.isna())), names)
    unit, mask = unit_of(data), getattr(data, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_):
        return Labelled(_blanked(getattr(data, "unmasked", data), mask), names, unit)
    return Labelled(as_floats(data, name) if unit else data, names, unit)


def is_pandas(data: Any) -> bool:
    """Return whether this is a frame or a series of pandas, or behaves like one."""
    return hasattr(type(data), "iloc") and hasattr(type(data), "isna")


def as_floats(values: Any, name: str) -> Array:
    """Return bare values as native float64, which may share their memory."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"they are of type {array.dtype}")
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error}).") from error


def columns_of(data: Any) -> list[tuple[Any, Any]] | None:
    """Return the label and the values of each column of a table or record, or else None."""
    if is_pandas(data):
        return [(_label(key), c) for key, c in data.items()] if data.ndim == 2 else None
    if hasattr(getattr(data, "dtype", None), "to_schema"):  # a polars column of records
        return columns_of(data.struct.unnest())
    if isinstance(data, Mapping) and not hasattr(data, "shape"):  # some sparse matrices are dicts
        return list(data.items())
    if hasattr(data, "_asdict"):
        return list(data._asdict().items())
    described: Any = getattr(getattr(data, "array", data), "columns", None)
    labels = getattr(data, "colnames", None) or getattr(getattr(data, "dtype", None), "names", None)
    if labels is None and hasattr(described, "names"):  # one row of a FITS table
        labels = described.names
    if labels is not None:
        return [(label, _field(data[label], described, label)) for label in labels]
    labels = getattr(data, "column_names", described)  # Arrow; polars and its like
    return None if labels is None else [(label, data[label]) for label in labels]


def as_record(data: Any, names: tuple[str, ...] = ()) -> Any:
    """Return a row of a pandas frame as a record, so that its index counts as its names."""
    if not (is_pandas(data) and data.ndim == 1 and (len(names) != 1 or names[0] in data.index)):
        return data
    row = {_label(key): value for key, value in data.items()}
    return row if all(isinstance(key, str) for key in row) else data


def _label(key: Any) -> Any:
    """Return the label of a column, with the levels of a MultiIndex joined."""
    return ".".join(map(str, key)) if isinstance(key, tuple) else key


def take_rows(data: Any, rows: Index) -> Any:
    """Return some rows of any container, with its names, units and masks."""
    if isinstance(data, list | tuple):
        return [data[i] for i in rows]
    if is_pandas(data):  # pandas cannot index the byte order of FITS files
        types = data.dtypes.items() if data.ndim == 2 else [(data.name, data.dtype)]
        native = {k: t.newbyteorder() for k, t in types if not getattr(t, "isnative", True)}
        return (data.astype(native) if native else data).iloc[rows]
    if hasattr(data, "tocsr"):
        return data.tocsr()[rows]
    if isinstance(data, Mapping):
        return {label: take_rows(column, rows) for label, column in data.items()}
    if hasattr(data, "take") and not hasattr(data, "dtype"):
        return data.take(rows)  # Arrow
    indexable = hasattr(data, "shape") or hasattr(data, "colnames")
    return data[rows] if indexable else np.asarray(data)[rows]


def _blanked(values: Any, missing: Any) -> Array:
    values = np.asarray(values)
    if np.any(missing):
        values = np.where(
            missing, np.nan, values.astype(object) if values.dtype.kind in "SU" else values
        )
    return values


def _field(values: Any, described: Any, label: str) -> Any:
    """Return a field with the unit and the null code that only its table knows, as in FITS."""
    if described is None or unit_of(values):
        return values
    column = described[label]
    null = getattr(column, "null", None)
    if isinstance(null, int | np.integer):
        scale, zero = (getattr(column, key, None) for key in ("bscale", "bzero"))
        values = np.ma.masked_equal(values, null * (scale or 1) + (zero or 0))
    return replace(unpack(values, label), units=unit_of(column))


def _joined(columns: list[tuple[Any, Any]], name: str) -> Labelled:
    """Join columns, or the fields of one record. A column of vectors becomes several."""
    labelled = [isinstance(label, str) for label, _ in columns]
    if any(labelled) and not all(labelled):
        raise TypeError(f"Only some columns of {name} have strings as names. Name all, or none.")
    parts = [unpack(column, f"Column {label!r} of {name}") for label, column in columns]
    arrays = [np.asarray(part.values) for part in parts]
    if not arrays:
        return Labelled(np.empty((0, 0)))
    rows = min((array.shape[:1] for array in arrays), key=len)
    names, units, blocks = [], [], []
    for (label, _), part, array in zip(columns, parts, arrays, strict=True):
        if array.shape[: len(rows)] != rows:
            raise ValueError(f"The columns of {name} differ in length. Pass a table.")
        width = int(np.prod(array.shape[len(rows) :]))
        names += [str(label)] if width == 1 else [f"{label}[{i}]" for i in range(width)]
        if len(set(np.ravel(part.units))) > 1:
            raise ValueError(f"Column {label!r} of {name} mixes units. Convert it to one.")
        units += [np.ravel(part.units)[0]] * width
        blocks.append(array.reshape(*rows, width))
    numeric = all(block.dtype.kind in "biuf" for block in blocks)
    values = np.concatenate(blocks, axis=-1, dtype=float if numeric else object)
    return Labelled(values, tuple(names) if all(labelled) else None, np.array(units))


def _is_bare(items: Any) -> bool:
    """Return whether nested lists hold nothing that NumPy would lose."""
    kinds = set(map(type, items))
    if kinds and kinds <= {list, tuple}:
        return _is_bare(list(itertools.chain.from_iterable(items)))
    return all(issubclass(kind, _PLAIN) and kind is not np.timedelta64 for kind in kinds)


def _stacked(items: Any, name: str) -> Labelled:
    """Stack records, quantities or masked arrays."""
    parts = [unpack(as_record(item), name) for item in items]
    arrays = [as_floats(part.values, name) for part in parts]
    labels = {
        part.names
        for part, array in zip(parts, arrays, strict=True)
        if part.names and array.shape == (len(part.names),)
    }
    if len(labels) > 1:
        raise ValueError(f"The rows of {name} differ in their names, or their order. Pass a table.")
    values = as_floats(arrays, name)
    units: Any = NO_UNIT
    if any(part.has_units for part in parts):
        units = np.array([np.broadcast_to(part.units, values.shape[1:]) for part in parts])
    return Labelled(values, labels.pop() if labels else None, units)
