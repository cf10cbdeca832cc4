"""Take any container apart into values, names and units, as its own library reads them.

`unpack` is the entry. It sees three kinds of container, and calls itself on their contents:

- A table or a record has labelled columns (`columns_of`), which `_joined` puts side by side. A
  record is a single row with labels, such as a dictionary of numbers.
- A list, or a column of objects, has items, which `_stacked` makes into rows.
- Anything else is a plain array or a number.

Containers are recognised by their attributes and by the names of their modules, so that none of
their libraries has to be installed or imported.
"""

import itertools
import math
import re
import sys
from collections.abc import Iterable, Mapping, MutableSequence
from dataclasses import dataclass, replace
from operator import length_hint
from typing import Any

import numpy as np
from scipy import sparse

from ..typing import Index
from .units import NO_UNIT, unit_of

# The libraries in which the `name` of an array is its label. In others it is a path or a key.
_NAMING = ("pandas", "polars", "astropy", "xarray", "netCDF4")
_LIBRARIES = ("dask", "awkward", "pyarrow", *_NAMING)
_STORED_INDEX = re.compile(r"__index_level_\d+__")  # an unnamed one, in Arrow and Parquet
_ROWS = {list, tuple, np.ndarray}  # the types of row that carry no names, units or mask


@dataclass(frozen=True, eq=False)
class Labelled:
    """What a container held. Every mark of a missing value has become NaN."""

    values: Any  # an array, of any type so far, or a sparse matrix
    names: tuple[str, ...] | None = None  # along the last axis; of a single column, its own
    units: Any = NO_UNIT  # text that broadcasts to the values

    @property
    def has_units(self) -> bool:
        return bool(np.any(np.not_equal(np.asarray(self.units, object), NO_UNIT)))

    def column_units(self, n_columns: int) -> tuple[str, ...]:
        """Return the first unit in each column, or () if there are none."""
        if not self.has_units:
            return ()
        n_rows = max(np.size(self.units) // n_columns, 1)
        units = np.resize(self.units, (n_rows, n_columns))
        first_rows = (units != NO_UNIT).argmax(0)
        return tuple(units[first_rows, np.arange(n_columns)].tolist())


def unpack(data: Any, name: str) -> Labelled:
    """Return the contents of a table, a record, a column, an array, a list or a number.

    `name` is what errors call the argument. The values are not yet required to be numbers.
    """
    if isinstance(data, Labelled):
        return data
    if sparse.issparse(data):
        return Labelled(data)
    data = _computed(data)
    columns = columns_of(data)
    if columns is not None:
        return _joined(columns, name)
    values = _contents(data)
    if isinstance(values, np.ndarray):
        values = _blanked(values)
    nested = isinstance(values, list) or (values.dtype == object and values.ndim == 1)
    found = _stacked(values, name) if nested else Labelled(values)
    if found.values.ndim == 1 and (label := _name_of(data)):
        found = replace(found, names=(label,))
    # In these libraries, `data.unit` would be an entry that happens to be called "unit".
    has_entries_as_attributes = is_pandas(data) or library_of(data) == "awkward"
    unit = NO_UNIT if has_entries_as_attributes else unit_of(data)
    return replace(found, units=unit) if unit else found


def cells_of(data: Any, name: str) -> np.ndarray:
    """Return the entries of a column, or of a table's columns, without making floats of them."""
    data = _computed(data)
    if columns := columns_of(data):
        return np.column_stack([cells_of(column, name) for _, column in columns])
    values = data.values if isinstance(data, Labelled) else _contents(data)
    if isinstance(values, list):
        values = np.array(values, object) if _is_bare(values) else _stacked(values, name).values
    return _blanked(values)


def library_of(data: Any) -> str:
    """Return the known library that a container comes from, without importing any."""
    packages = {base.__module__.partition(".")[0] for base in type(data).__mro__}
    return next((library for library in _LIBRARIES if library in packages), "")


def is_pandas(data: Any) -> bool:
    """Return whether this is a frame or a series of pandas, or behaves like one."""
    return hasattr(type(data), "iloc") and hasattr(type(data), "to_numpy")


def columns_of(data: Any) -> list[tuple[Any, Any]] | None:
    """Return the label and the values of each column of a table or record, or else None."""
    data = _computed(data)
    library = library_of(data)
    if is_pandas(data):
        return [(_label(key), c) for key, c in data.items()] if data.ndim == 2 else None
    if library == "awkward":
        return [(field, data[field]) for field in _without_index(data, data.fields)] or None
    if library == "polars" and hasattr(getattr(data, "dtype", None), "to_schema"):  # of structs
        return columns_of(data.struct.unnest())
    if library == "pyarrow" and hasattr(data, "null_count") and hasattr(data.type, "names"):
        return list(zip(data.type.names, data.flatten(), strict=True))  # an array of structs
    if isinstance(data, Mapping) and not hasattr(data, "shape"):  # some sparse matrices are dicts
        return list(data.items())
    if hasattr(data, "_asdict"):  # a named tuple
        return list(data._asdict().items())
    # A FITS table describes its columns in `columns`, and a row of one in `array.columns`.
    table = getattr(data, "array", data)
    described: Any = getattr(table, "columns", None)
    fields = getattr(getattr(data, "dtype", None), "names", None)  # of a structured array
    labels = getattr(data, "colnames", None) or fields  # astropy's tables have `colnames`
    if labels is None and hasattr(described, "names"):  # one row of a FITS table
        labels = described.names
    if labels is not None:
        return [(label, _field(data, described, label)) for label in labels]
    labels = getattr(data, "column_names", described)  # Arrow; polars and its like
    return None if labels is None else [(key, data[key]) for key in _without_index(data, labels)]


def _without_index(table: Any, labels: Iterable[Any]) -> list[Any]:
    """Return the labels of a table's columns, less those in which pandas has stored its index."""
    metadata = table.schema.pandas_metadata if library_of(table) == "pyarrow" else None
    index = (metadata or {}).get("index_columns", [])
    return [key for key in labels if key not in index and not _STORED_INDEX.fullmatch(str(key))]


def as_record(data: Any, names: tuple[str, ...] = ()) -> Any:
    """Return a row of a pandas frame as a dictionary, and anything else as it is.

    A series may be a row or a column. It is taken for a row if its index is all text, unless the
    expected `names` are a single one that the index lacks.
    """
    if not is_pandas(data) or data.ndim != 1:
        return data
    if len(names) == 1 and names[0] not in data.index:
        return data
    row = {_label(key): value for key, value in data.items()}
    return row if all(isinstance(key, str) for key in row) else data


def first_index(columns: Iterable[Any]) -> Any:
    """Return the index of the first pandas object among them, or None."""
    return next((column.index for column in columns if is_pandas(column)), None)


def is_reordered(one: Any, other: Any) -> bool:
    """Return whether two pandas indexes have the same labels in different orders."""
    if len(one) != len(other) or one.equals(other):
        return False
    return bool(one.isin(other).all() and other.isin(one).all())


def same_names(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """Return whether the columns are the same. `jet[0]` may stand where the other has `jet.pt`."""

    def stands_for(entry: str, field: str) -> bool:
        numbered = re.fullmatch(r"(.*)\[\d+\]", entry)
        # Several records could have been numbered by field or by record.
        return bool(numbered and field.startswith(f"{numbered[1]}.") and not field.endswith("]"))

    return len(one) == len(other) and all(
        a == b or stands_for(a, b) or stands_for(b, a) for a, b in zip(one, other, strict=True)
    )


def take_rows(data: Any, rows: Index) -> Any:
    """Return some rows of any container, with its names, units and masks."""
    data = _computed(data)
    if isinstance(data, MutableSequence | tuple):
        return [data[i] for i in rows]
    if is_pandas(data):  # pandas cannot index the byte order of FITS files
        types = data.dtypes.items() if data.ndim == 2 else [(data.name, data.dtype)]
        native = {k: t.newbyteorder("=") for k, t in types if getattr(t, "byteorder", "=") in "<>"}
        return (data.astype(native) if native else data).iloc[rows]
    if sparse.issparse(data):
        return data.tocsr()[rows]
    if hasattr(type(data), "shape") and library_of(data) != "pyarrow":
        return data[rows]
    found = unpack(data, "X")
    found = replace(found, values=found.values[rows])
    return found if found.names or found.has_units else found.values


def _computed(data: Any) -> Any:
    """Return a lazy collection in memory."""
    library = library_of(data)
    if library == "polars" and hasattr(data, "collect"):
        return data.collect()
    return data.compute() if library == "dask" else data


def _contents(data: Any) -> Any:
    """Return a column as an array where NumPy can hold it, and else as Python's own objects."""
    library = library_of(data)
    if is_pandas(data):
        return np.ma.masked_array(data.to_numpy(), data.isna())
    if library == "polars" and hasattr(data, "dtype"):
        return data.to_numpy() if data.dtype.is_float() else data.to_list()
    if library == "pyarrow" and hasattr(data, "to_pylist"):
        types = sys.modules[library].types
        plain = types.is_floating(data.type) or types.is_integer(data.type)
        return np.asarray(data) if plain else data.to_pylist()
    if library == "awkward":
        try:
            return data.to_numpy()
        except (TypeError, ValueError):  # of mixed types, or not rectangular
            return data.to_list()
    return list(data) if isinstance(data, MutableSequence | tuple) else np.asanyarray(data)


def _name_of(column: Any) -> str:
    """Return the name of a single column, or ""."""
    library = library_of(column)
    label = getattr(column, "name", None) if library in _NAMING else None
    borrowed = library == "xarray" and label == getattr(column.data, "name", None)  # from dask
    return label if isinstance(label, str) and not borrowed else ""


def _label(key: Any) -> Any:
    """Return the label of a column, with the levels of a MultiIndex joined."""
    return ".".join(map(str, key)) if isinstance(key, tuple) else key


def _as_objects(values: np.ndarray) -> np.ndarray:
    """Like `astype(object)`, which would turn times into counts of their ticks."""
    if values.dtype.kind not in "mM":
        return values.astype(object)
    return np.fromiter(values.flat, object, values.size).reshape(values.shape)


def _blanked(array: np.ndarray) -> np.ndarray:
    """Return a plain array, with NaN for whatever is masked or is a null."""
    values, missing = np.asarray(array), getattr(array, "mask", False)
    if values.dtype == object:
        pandas = sys.modules.get("pandas")
        nulls = (None, np.ma.masked, getattr(pandas, "NA", None), getattr(pandas, "NaT", None))
        identities = np.fromiter(map(id, values.flat), np.uintp).reshape(values.shape)
        missing = missing | np.isin(identities, [id(null) for null in nulls])
    if not np.any(missing):
        return values
    return np.where(missing, np.nan, values if values.dtype.kind in "biuf" else _as_objects(values))


def _field(table: Any, described: Any, label: str) -> Any:
    """Return one column of a table, with the unit and the nulls that only the table knows.

    FITS keeps both in `described`, its descriptions of the columns, which may be None. A null
    there is a text or an integer that stands for a missing value.
    """
    values = table[label]
    if described is None or unit_of(values):
        return values
    column = described[label]
    if isinstance(null := getattr(column, "null", None), str):  # of a text table, read as zero
        whole = isinstance(table, np.ndarray)
        stored = np.asarray(table)[label] if whole else np.asarray(table.array)[label][table.row]
        texts = np.char.strip(stored.astype(str))
        values = np.ma.masked_array(values, texts == null.strip())
    elif isinstance(null, int | np.integer):
        # The standard gives the code as it is stored, and astropy an unsigned one as it is read.
        code = null * (column.bscale or 1) + (column.bzero or 0)
        as_read = values.dtype.kind == "u" and null >= 0 and code != np.iinfo(values.dtype).max
        values = np.ma.masked_array(values, values == (null if as_read else code))
    return replace(unpack(values, label), units=unit_of(column))


def _aligned(column: Any, index: Any, name: str) -> Any:
    """Return a series in the order of its table's index, if it has the same labels."""
    if not is_pandas(column) or len(column) != len(index) or column.index.equals(index):
        return column
    if not is_reordered(column.index, index):
        raise ValueError(
            f"{name} has other labels in its index than the first series, so their rows cannot be "
            "matched. Join them in a DataFrame, or pass arrays if the positions are right."
        )
    if not index.is_unique:
        raise ValueError(
            f"{name} has the index of the first series in another order, and its labels repeat. "
            "Put the rows in one order, or give each a label of its own."
        )
    return take_rows(column, column.index.get_indexer(index))


def _joined(columns: list[tuple[Any, Any]], name: str) -> Labelled:
    """Join (label, column) pairs into a table (n, d), or the fields of one record into a row (d,).

    A column of vectors becomes the columns `label[0]`, `label[1]` and so on, and a column of
    records becomes `label.field`. pandas series are matched by their index.
    """
    labelled = [isinstance(label, str) for label, _ in columns]
    if any(labelled) and not all(labelled):
        raise TypeError(f"Only some columns of {name} have strings as names. Name all, or none.")
    columns = [(label, _computed(column)) for label, column in columns]
    index = first_index(column for _, column in columns)
    parts = []
    for label, column in columns:
        place = f"Column {label!r} of {name}"
        parts.append(unpack(_aligned(column, index, place), place))
    if not parts:
        return Labelled(np.empty((0, 0)))

    # The shape of the rows is (n,) for a table, and () for a record, which has some single value.
    rows = min((part.values.shape[:1] for part in parts), key=len)
    names, units, blocks = [], [], []
    for (label, _), part in zip(columns, parts, strict=True):
        if part.values.shape[: len(rows)] != rows:
            raise ValueError(f"The columns of {name} differ in length. Pass a table.")
        if part.names and part.values.ndim == len(rows) + 2:  # each cell is a list of records
            part = _field_by_field(part)
        if len(set(np.ravel(part.units))) > 1:
            raise ValueError(f"Column {label!r} of {name} mixes units. Convert it to one.")
        width = math.prod(part.values.shape[len(rows) :])
        names += _expanded_names(label, part.names, width)
        units += [np.ravel(part.units)[0]] * width
        blocks.append(part.values.reshape(*rows, width))
    if any(block.dtype.kind not in "biuf" for block in blocks):
        blocks = [_as_objects(block) for block in blocks]  # else numbers would be turned into text
    values = np.concatenate(blocks, axis=-1)
    return Labelled(values, tuple(names) if all(labelled) else None, np.array(units))


def _expanded_names(label: Any, fields: tuple[str, ...] | None, width: int) -> list[str]:
    """Return the names of the columns that come from one whose cells each hold `width` values."""
    if width == 1:
        return [str(label)]
    if fields and width:
        return [f"{label}.{field}" for field in fields]
    return [f"{label}[{i}]" for i in range(width)]


def _field_by_field(records: Labelled) -> Labelled:
    """Flatten lists of records (..., m, fields) as awkward does: `pt[0]`, `pt[1]`, `eta[0]`."""
    *rows, count, _ = records.values.shape
    suffixes = [f"[{i}]" for i in range(count)] if count > 1 else [""]
    names = tuple(field + suffix for field in records.names or () for suffix in suffixes)
    values = np.swapaxes(records.values, -1, -2).reshape(*rows, len(names))
    return replace(records, values=values, names=names)


def _is_null(part: Labelled) -> bool:
    """Return whether all values are NaN, which alone differs from itself."""
    return bool(np.all(part.values != part.values))


def _with_nulls_filled(items: Any, parts: list[Labelled], name: str) -> list[Labelled]:
    """Return the rows in one shape, where they differ only because some hold a null.

    `parts` are the `items`, each unpacked by itself. A null in place of a vector or a record has
    then become one NaN, and needs to be as many as the other rows have values there.
    """
    whole = max(parts, key=lambda part: part.values.size)
    blank = replace(whole, values=np.full(whole.values.shape, np.nan))
    present = [item for item, part in zip(items, parts, strict=True) if not _is_null(part)]
    keys = {tuple(item) if isinstance(item, Mapping) else () for item in present}
    if len(keys) != 1 or keys == {()}:  # no dictionaries with the same keys: fill only whole rows
        return [blank if _is_null(part) else part for part in parts]
    # A null may lie deeper inside the dictionaries. Reading them key by key reaches it.
    records = [item if isinstance(item, Mapping) else {} for item in items]
    table = _joined([(key, [record.get(key) for record in records]) for key in keys.pop()], name)
    return [replace(table, values=row) for row in table.values]


def _is_bare(items: Any) -> bool:
    """Return whether nested lists hold no container whose names, units or mask NumPy would lose."""
    kinds = set(map(type, items))
    if kinds and kinds <= _ROWS and all(map(length_hint, items)):
        return _is_bare(list(itertools.chain.from_iterable(items)))
    if Labelled in kinds:
        return False
    scalars = str | bytes | np.number | np.bool_ | np.datetime64
    return all(issubclass(kind, scalars) or not hasattr(kind, "__getitem__") for kind in kinds)


def _stacked(items: Any, name: str) -> Labelled:
    """Stack values, vectors, records, quantities or masked arrays along a new first axis.

    Plain numbers and lists go to NumPy in one call. Any other item is unpacked by itself first,
    which is slower but keeps its names, its unit and its mask.
    """
    lengths = {length_hint(item) for item in items if type(item) in _ROWS}
    ragged = (
        f"{name} is ragged: its rows differ in length. Pad them with NaN, or reduce each to a "
        "fixed number of values."
    )
    if len(lengths) > 1:
        raise ValueError(ragged)
    if any(lengths):  # a null among vectors stands for a whole one
        gap = [np.nan] * lengths.pop()
        items = [gap if v is None or (isinstance(v, float) and v != v) else v for v in items]
    parts = [] if _is_bare(items) else [unpack(as_record(item), name) for item in items]
    if len({(part.values.shape, part.names) for part in parts}) > 1:
        parts = _with_nulls_filled(items, parts, name)
    rows = [part.values[()] for part in parts] or list(items)  # [()] opens a 0-d array
    try:
        values = np.array(rows)
    except ValueError as error:
        raise ValueError(ragged) from error
    if values.dtype.kind in "SU":  # NumPy has turned any numbers among the text into text
        values = np.array(rows, object)
    labels = {
        part.names for part in parts if part.names and part.values.shape[-1:] == (len(part.names),)
    }
    if len(labels) > 1:
        raise ValueError(f"The rows of {name} differ in their names, or their order. Pass a table.")
    units: Any = NO_UNIT
    if any(part.has_units for part in parts):
        units = np.array([np.broadcast_to(part.units, values.shape[1:]) for part in parts])
    return Labelled(_blanked(values), labels.pop() if labels else None, units)
