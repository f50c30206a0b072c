"""Every difference between ArviZ 0.x (InferenceData) and ArviZ 1 (DataTree)."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import xarray as xr

USES_DATATREE = not version("arviz").startswith("0.")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container for these groups."""
    if USES_DATATREE:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}
