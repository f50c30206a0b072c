"""A NetCDF-4 file of arrays and one JSON manifest, sealed with a checksum."""

import hashlib
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from miate.errors import MiateError, suggest
from miate.support.atomic import replacing

FORMAT = 3

# HDF5 ignores what follows its own end. A seal there can be checked before HDF5 parses anything,
# which matters because that library may hang or crash on a damaged file.
_SEAL = b"\nmiate sha256 "
_SEAL_SIZE = len(_SEAL) + 64
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPRESS_FROM, _BLOCK = 4096, 2**20
_PACKAGES = ("miate", "pymc", "arviz", "pandas")


class Archive:
    """Arrays by path. Text is a NetCDF string, and a boolean a byte, as xarray has them."""

    def __init__(self, file: h5netcdf.File) -> None:
        self._file = file

    def put(self, path: str, dims: Sequence[str], values: Any, title: str = "") -> str:
        """Store `values` along the dimensions `dims` of its group, and return `path`."""
        values = np.asarray(values)
        folder, _, name = path.rpartition("/")
        group = self.group(folder, dict(zip(dims, values.shape, strict=True)))
        options: dict[str, Any] = {}
        if values.dtype.kind in "OU":
            values, options = values.astype(object), {"dtype": h5py.string_dtype()}
        elif values.ndim and values.nbytes >= _COMPRESS_FROM:
            options = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        attributes = {"long_name": "".join(filter(str.isprintable, title))} if title else {}
        if values.dtype == bool:
            values, attributes["dtype"] = values.astype(np.int8), "bool"
        variable = group.create_variable(name, tuple(dims), data=values, **options)
        variable.attrs.update(attributes)
        return path

    def group(self, path: str, sizes: Mapping[str, int]) -> h5netcdf.Group:
        group = self._file
        for name in path.split("/"):
            group = group.groups[name] if name in group.groups else group.create_group(name)
        for dim, size in sizes.items():
            if dim not in group.dimensions:
                group.dimensions[dim] = size
        return group

    def get(self, path: str) -> np.ndarray:
        variable = self._file[path]
        values = np.asarray(variable[...])
        if values.dtype.kind in "OS":
            texts = [text.decode() if isinstance(text, bytes) else text for text in values.flat]
            return np.array(texts, dtype=object).reshape(values.shape)
        return values.astype(bool) if variable.attrs.get("dtype") == "bool" else values

    def put_manifest(self, manifest: Mapping[str, Any]) -> None:
        self.put("miate/manifest", (), np.array(json.dumps(manifest, allow_nan=False), object))

    def versions(self) -> dict[str, str]:
        """Of the packages that wrote the file."""
        return {package: str(self._file.attrs[f"{package}_version"]) for package in _PACKAGES}

    def manifest(self) -> dict[str, Any]:
        return json.loads(self.get("miate/manifest").item())


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Archive]:
    with replacing(path) as draft:
        # HDF5 crashes the process after a write that fails, so it writes only to memory.
        image = io.BytesIO()
        with h5netcdf.File(image, "w") as file:
            file.attrs["title"] = "A miate result. Open it with miate.load."
            file.attrs["miate_format"] = FORMAT
            for package in _PACKAGES:
                file.attrs[f"{package}_version"] = version(package)
            yield Archive(file)
        with draft.open("wb") as stream, image.getbuffer() as content:
            stream.write(content)
            stream.write(_SEAL + hashlib.sha256(content).hexdigest().encode())


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Archive]:
    if not isinstance(path, str | os.PathLike):
        raise MiateError(f"path must be the path of a file, not a {type(path).__name__}.")
    source = Path(path).expanduser()
    foreign = f"{source} is not a saved miate result. miate.load opens what result.save wrote."

    def damaged(how: str) -> str:
        return f"{source} is damaged: {how}. Fetch another copy, or save the result again."

    try:
        if not source.is_file():
            nearest = suggest(source.name, (other.name for other in source.parent.glob("*")))
            raise MiateError(f"There is no file {source}.{nearest}")
        with source.open("rb") as stream:
            start = stream.read(len(_SIGNATURE))
            size = stream.seek(max(source.stat().st_size - _SEAL_SIZE, 0))
            end = stream.read()
            if (sealed := end.startswith(_SEAL)) and end != _SEAL + _digest(source, size):
                raise MiateError(damaged("its contents do not match its checksum"))
            if start != _SIGNATURE:
                raise MiateError(foreign if start else damaged("it is empty"))
            with h5netcdf.File(stream, "r") as file:
                if "miate_format" not in file.attrs:
                    raise MiateError(foreign)
                if (found := file.attrs["miate_format"]) > FORMAT:
                    raise MiateError(
                        f"{source} is in format {found}, from miate {file.attrs['miate_version']}, "
                        f"and this release reads up to format {FORMAT}. Upgrade miate."
                    )
                if not sealed:
                    raise MiateError(damaged("it was cut short, or rewritten by another program"))
                yield Archive(file)
    except PermissionError as error:
        raise MiateError(f"There is no permission to read {source}.") from error
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise MiateError(damaged(f"it cannot be read ({error})")) from error


def _digest(path: Path, size: int) -> bytes:
    """The SHA-256 of the first `size` bytes, in hexadecimal."""
    digest = hashlib.sha256()
    with path.open("rb") as stream:
        for start in range(0, size, _BLOCK):
            digest.update(stream.read(min(_BLOCK, size - start)))
    return digest.hexdigest().encode()
