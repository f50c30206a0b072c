"""A user's DataFrame, with its index, labels and dtypes, and the columns as they were encoded."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from miate.data.survey import DesignColumns, Survey
from miate.data.table import Column, Encoding, Table
from miate.seams.sampling_design import SamplingDesign
from miate.storage.archive import Archive
from miate.storage.json_values import Packer, objects, pack, pack_fields, unpack, unpack_named
from miate.support.extras import require

Spec = dict[str, Any]

_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
_NULLABLE = (*_MASKED.values(), pd.arrays.IntegerArray)


def write_table(archive: Archive, table: Table) -> Spec:
    # The encoded columns are kept too, so that no later rule can change which cells are missing.
    columns = [
        {
            "fields": pack_fields(column, ("name", "label", "kind", "levels")),
            "values": archive.put(f"miate/encoded/c{k}", ["row"], column.values, column.name),
        }
        for k, column in enumerate(table.columns.values())
    ]
    encoding = pack_fields(
        table.encoding, ("treatment", "treated", "reference", "categorical", "keep_default_na")
    )
    encoding["na_values"] = pack(_plain_marks(table.encoding.na_values), "na_values")
    if table.encoding.derived:
        encoding["derived"] = pack(dict(table.encoding.derived), "derived")
    survey = table.survey
    return {
        "frame": write_frame(archive, table.frame if survey is None else survey.frame),
        "columns": columns,
        "encoding": encoding,
        "survey": None if survey is None else _write_survey(archive, survey),
    }


def _write_survey(archive: Archive, survey: Survey) -> Spec:
    arrays = {
        name: archive.put(f"miate/design/{name}", [dim], getattr(survey.design, name))
        for name, dim in {"weights": "row", "cluster": "row", "stratum": "unit"}.items()
    }
    rows = archive.put("miate/design/rows", ["row"], survey.rows)
    spec = {"columns": survey.columns.given, "design": arrays, "rows": rows}
    if survey.counts is not None:
        spec["counts"] = archive.put("miate/design/counts", ["data_row"], survey.counts)
    return spec


def read_table(archive: Archive, spec: Spec) -> Table:
    columns = [
        Column(**unpack_named(column["fields"]), values=archive.get(column["values"]))
        for column in spec["columns"]
    ]
    frame, encoding = read_frame(archive, spec["frame"]), Encoding(**unpack_named(spec["encoding"]))
    by_name = {column.name: column for column in columns}
    if not (saved := spec.get("survey")):  # Format 1 has no such entry.
        return Table(frame, by_name, encoding)
    arrays = {name: archive.get(path) for name, path in saved["design"].items()}
    names = DesignColumns(**saved["columns"])
    design = SamplingDesign(**arrays, is_survey=names.is_survey)
    rows = archive.get(saved["rows"])
    counts = archive.get(saved["counts"]) if "counts" in saved else None
    survey = Survey(names, design, frame, rows, counts)
    return Table.of(survey, by_name, encoding)


def _plain_marks(marks: Any) -> Any:
    if isinstance(marks, Mapping):
        return {key: _plain_marks(value) for key, value in marks.items()}
    return list(marks) if isinstance(marks, Iterable) and not isinstance(marks, str) else marks


def write_frame(archive: Archive, frame: pd.DataFrame) -> Spec:
    numbers = count()

    def written(values: pd.Series | pd.Index, subject: str) -> Spec:
        writer = _Writer(archive, numbers, subject)
        spec = writer.index(values) if isinstance(values, pd.Index) else writer.cells(values)
        writer.pack.warn_of_losses(subject)
        return spec

    return {
        "index": written(frame.index, "The index"),
        "labels": written(frame.columns, "The list of column labels"),
        "columns": [written(series, f"Column {label!r}") for label, series in frame.items()],
        "attrs": pack(dict(frame.attrs), "The data's attrs"),
    }


def read_frame(archive: Archive, spec: Spec) -> pd.DataFrame:
    index = _index(archive, spec["index"])
    arrays = (_cells(archive, column) for column in spec["columns"])
    # With its dtype named, an object column is spared pandas' inference.
    frame = pd.DataFrame({k: pd.Series(cells, dtype=cells.dtype) for k, cells in enumerate(arrays)})
    frame.index, frame.columns = index, _index(archive, spec["labels"])
    frame.attrs = unpack(spec["attrs"])
    return frame


class _Writer:
    """Stores one column or index, and says in a `Spec` how to put it together again."""

    def __init__(self, archive: Archive, numbers: "count[int]", subject: str) -> None:
        self.archive, self.numbers, self.subject, self.pack = archive, numbers, subject, Packer()

    def put(self, values: np.ndarray) -> str:
        path, dim = f"miate/data/v{next(self.numbers)}", f"n{len(values)}"
        return self.archive.put(path, [dim], values, self.subject)

    def index(self, index: pd.Index) -> Spec:
        spec: Spec = {"names": self.pack(list(index.names))}
        if isinstance(index, pd.RangeIndex):
            return spec | {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.MultiIndex):
            levels, codes = map(self.index, index.levels), map(self.put, index.codes)
            return spec | {"levels": list(levels), "codes": list(codes)}
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
            with suppress(ValueError):
                if to_offset(index.freqstr) == index.freq:
                    spec["freq"] = index.freqstr
            if "freq" not in spec:
                self.pack.lost.add(type(index.freq).__name__)
        return spec | {"cells": self.cells(index)}

    def cells(self, column: pd.Series | pd.Index) -> Spec:
        dtype, array = column.dtype, column.array
        if isinstance(dtype, np.dtype):
            return self.plain(column.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "type": "category",
                "codes": self.put(array.codes),
                "categories": self.index(dtype.categories),
                "ordered": bool(dtype.ordered),
            }
        if isinstance(dtype, pd.StringDtype):
            codes, texts = pd.factorize(array)
            return self.distinct(codes, map(json.dumps, texts.tolist())) | {
                "type": "string",
                "storage": "python" if dtype.storage == "python" else "pyarrow",
                "missing": self.pack(dtype.na_value),
            }
        if isinstance(dtype, pd.ArrowDtype):
            return {"type": "arrow", "stream": self.put(_to_arrow_stream(array))}
        if isinstance(array, _NULLABLE):
            filled = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
            return {"type": "nullable", "values": self.put(filled), "mask": self.put(array.isna())}
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = self.plain(array.tz_convert(None).to_numpy())
            return {"type": "zoned", "utc": utc, "zone": self.pack(dtype.tz)}
        if isinstance(dtype, pd.PeriodDtype):
            return {"type": "period", "ordinals": self.put(array.asi8), "freq": array.freqstr}
        if isinstance(dtype, pd.IntervalDtype):
            ends = [self.cells(array.left), self.cells(array.right)]
            return {"type": "interval", "ends": ends, "closed": dtype.closed}
        if isinstance(dtype, pd.SparseDtype):
            dense = self.plain(np.asarray(array))
            fill = self.pack(dtype.fill_value)
            return {"type": "sparse", "dense": dense, "dtype": dtype.subtype.str, "fill": fill}
        self.pack.lost.add(str(dtype))
        return self.plain(column.to_numpy(dtype=object))

    def plain(self, values: np.ndarray) -> Spec:
        spec = {"type": "numpy", "dtype": values.dtype.str}
        if values.dtype.kind in "mM":
            return spec | {"values": self.put(values.astype(np.int64))}
        if values.dtype.kind in "biuf" and values.dtype.itemsize <= 8:
            half = values.dtype == np.float16  # which NetCDF lacks
            return spec | {"values": self.put(values.astype(np.float32) if half else values)}
        seen: dict[str, int] = {}
        codes = [seen.setdefault(json.dumps(self.pack(cell)), len(seen)) for cell in values]
        return spec | self.distinct(np.array(codes), seen) | {"type": "object"}

    def distinct(self, codes: np.ndarray, texts: Iterable[str]) -> Spec:
        return {"codes": self.put(codes.astype(np.int32)), "cells": self.put(objects(list(texts)))}


def _index(archive: Archive, spec: Spec) -> pd.Index:
    names = unpack(spec["names"])
    if "range" in spec:
        return pd.RangeIndex(*spec["range"], name=names[0])
    if "levels" in spec:
        levels = [_index(archive, level) for level in spec["levels"]]
        return pd.MultiIndex(levels, list(map(archive.get, spec["codes"])), names=names)
    cells = _cells(archive, spec["cells"])
    index = pd.Index(cells, dtype=cells.dtype, name=names[0], tupleize_cols=False)
    return type(index)(index, freq=spec["freq"]) if "freq" in spec else index


def _cells(archive: Archive, spec: Spec) -> Any:
    match spec["type"]:
        case "numpy":
            return archive.get(spec["values"]).astype(spec["dtype"])
        case "object":
            return _repeated(archive, spec).astype(spec["dtype"])
        case "string":
            return _strings(_repeated(archive, spec), spec["storage"], unpack(spec["missing"]))
        case "category":
            dtype = pd.CategoricalDtype(_index(archive, spec["categories"]), spec["ordered"])
            return pd.Categorical.from_codes(archive.get(spec["codes"]), dtype=dtype)
        case "arrow":
            return _from_arrow_stream(archive.get(spec["stream"]))
        case "nullable":
            values, mask = archive.get(spec["values"]), archive.get(spec["mask"])
            return _MASKED.get(values.dtype.kind, pd.arrays.IntegerArray)(values, mask)
        case "zoned":
            utc = pd.DatetimeIndex(_cells(archive, spec["utc"])).tz_localize("UTC")
            zone = unpack(spec["zone"])
            # By name, so that each version of pandas takes its own kind of zone.
            return utc.tz_convert(getattr(zone, "key", zone)).array
        case "period":
            return pd.PeriodIndex.from_ordinals(
                archive.get(spec["ordinals"]), freq=spec["freq"]
            ).array
        case "interval":
            left, right = (_cells(archive, end) for end in spec["ends"])
            return pd.arrays.IntervalArray.from_arrays(left, right, spec["closed"])
        case "sparse":
            sparse = pd.SparseDtype(spec["dtype"], unpack(spec["fill"]))
            return pd.arrays.SparseArray(_cells(archive, spec["dense"]), dtype=sparse)
    raise ValueError(f"a column has the unknown type {spec['type']!r}")


def _repeated(archive: Archive, spec: Spec) -> np.ndarray:
    """The cells that the codes point at. Code -1 is None."""
    cells = [unpack(json.loads(text)) for text in archive.get(spec["cells"])]
    return objects([*cells, None])[archive.get(spec["codes"])]


def _strings(cells: np.ndarray, storage: str, missing: Any) -> Any:
    """The saved string dtype, or the nearest that this installation has."""
    options = {} if missing is pd.NA else {"na_value": np.nan}
    for available in (storage, "python"):
        with suppress(ImportError, TypeError):
            return pd.array(cells, dtype=pd.StringDtype(available, **options))
    return np.where(pd.isna(cells), np.nan, cells)  # before pandas 2.3, such text was an object


def _to_arrow_stream(array: Any) -> np.ndarray:
    arrow = require("pyarrow", "parquet", "An Arrow column")
    table, sink = arrow.table({"cells": array.__arrow_array__()}), arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _from_arrow_stream(stream: np.ndarray) -> Any:
    arrow = require("pyarrow", "parquet", "This file's Arrow column")
    table = arrow.ipc.open_stream(stream.tobytes()).read_all()
    table.validate(full=True)
    return pd.arrays.ArrowExtensionArray(table["cells"])
