"""The groups of a fit's `idata`, at the top of the file, where ArviZ and xarray look for them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from miate.errors import MiateError
from miate.storage.archive import Archive
from miate.storage.json_values import pack, unpack
from miate.support.compat import container, groups_of


def write_idata(archive: Archive, idata: Any) -> dict[str, Any]:
    nested = [name for name, node in getattr(idata, "children", {}).items() if node.children]
    if refused := [*nested, *{"miate"} & set(groups_of(idata))]:
        raise MiateError(
            f"The group {refused[0]!r} of fit.idata cannot be saved: it holds further groups, or "
            "has the name 'miate'. Move or rename it."
        )
    groups = {name: _write(archive, name, group) for name, group in groups_of(idata).items()}
    return {"groups": groups, "attrs": pack(dict(idata.attrs), "fit.idata.attrs")}


def read_idata(archive: Archive, spec: dict[str, Any]) -> Any:
    idata = container({name: _read(archive, group) for name, group in spec["groups"].items()})
    idata.attrs = unpack(spec["attrs"])
    return idata


def _write(archive: Archive, name: str, group: xr.Dataset) -> dict[str, Any]:
    archive.group(name, {str(dim): size for dim, size in group.sizes.items()})
    stacked = {
        str(dim): list(index.names) for dim, index in group.indexes.items()
        if dim in group.dims and index.nlevels > 1
    }  # fmt: skip
    group = group.reset_index(list(stacked))

    def written(key: Hashable) -> dict[str, Any]:
        variable, subject = group.variables[key], f"{key!r} in fit.idata's {name}"
        values, dims = variable.values, list(map(str, variable.dims))
        spec = {"dims": dims, "attrs": pack(dict(variable.attrs), subject)}
        if "/" in str(key) or not _is_native(values):
            return spec | {"inline": pack(values, subject)}
        return spec | {
            "path": archive.put(f"{name}/{key}", dims, values),
            "dtype": values.dtype.str,
        }

    return {
        "coords": {str(key): written(key) for key in group.coords},
        "variables": {str(key): written(key) for key in group.data_vars},
        "stacked": stacked,
        "attrs": pack(dict(group.attrs), f"The attrs of fit.idata's {name}"),
    }


def _is_native(values: np.ndarray) -> bool:
    """Whether NetCDF has a type for these values."""
    if values.dtype.kind in "OU":
        return all(isinstance(text, str) and text.isprintable() for text in values.flat)
    return values.dtype.kind in "biu" or values.dtype.char in "fd"


def _read(archive: Archive, spec: dict[str, Any]) -> xr.Dataset:
    def variable(part: dict[str, Any]) -> xr.Variable:
        if "inline" in part:
            values = unpack(part["inline"])
        else:
            values = archive.get(part["path"]).astype(part["dtype"], copy=False)
        return xr.Variable(part["dims"], values, unpack(part["attrs"]))

    variables, coords = (
        {name: variable(part) for name, part in spec[kind].items()}
        for kind in ("variables", "coords")
    )
    return xr.Dataset(variables, coords, unpack(spec["attrs"])).set_index(spec["stacked"])
