"""A NetCDF file that holds a record of plain values and arrays, and nothing that can run.

The record is JSON, in the attribute `motes_record`. An array in it is the path of a variable. Those
that belong to a named dataset are found there, so that other programs read the same numbers.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from motes._files import replacing
from motes._limits import require_memory
from motes.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

# 2 added options that change the numbers, which a reader of 1 would pass over. In a file of format
# 1 they are absent, and so take their defaults.
FORMAT = 2
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OWN_GROUP = "motes"


def write(path: Path, record: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
    import h5netcdf
    import xarray as xr

    groups = {name: _legal(group) for name, group in groups.items() if group.data_vars}
    homes = {
        id(variable.data): f"{name}/{key}"
        for name, group in groups.items()
        for key, variable in group.data_vars.items()
    }
    own: dict[str, Any] = {}
    arrays: list[NDArray[Any]] = []

    def place(array: NDArray[Any]) -> str:
        arrays.append(array)
        if id(array) not in homes:
            name = f"array_{len(own)}"
            own[name] = (f"{name}_cell", array.ravel())
            homes[id(array)] = f"{_OWN_GROUP}/{name}"
        return homes[id(array)]

    text = json.dumps(_encoded(record, place), allow_nan=False)
    attrs = {"motes_format": FORMAT, "motes_record": text, "motes_sha256": _digest(text, arrays)}
    tree = {"/": xr.Dataset(attrs=attrs), **groups, _OWN_GROUP: xr.Dataset(own)}
    # HDF5 is kept away from the disk, since it needs locks that many clusters' file systems lack.
    with h5netcdf.File(image := io.BytesIO(), "w") as file:
        for name, group in tree.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="w"))
    with replacing(path) as draft:
        draft.write_bytes(image.getbuffer())


def _legal(group: xr.Dataset) -> xr.Dataset:
    """The dataset in a form that other programs open. Characters that NetCDF bars are escaped."""

    def escaped(name: Any) -> str:
        text = str(name)
        fine = [c.isalnum() or c == "_" or (n > 0 and c in ".-") for n, c in enumerate(text)]
        quoted = (urllib.parse.quote(c, safe="").replace(".", "%2E") for c in text)
        return "".join(c if ok else q for c, q, ok in zip(text, quoted, fine, strict=True))

    names = {name: escaped(name) for name in (*group.variables, *group.dims)}
    legal = group.rename({old: new for old, new in names.items() if old != new})
    for name, labels in list(legal.coords.items()):
        # xarray reads dates as nanoseconds, and so cannot open a file with the plague of 1665.
        if labels.dtype.kind == "M" and not all(
            1678 <= 1970 + year < 2262 for year in labels.values.astype("M8[Y]").astype(int).flat
        ):
            text = np.datetime_as_string(labels.values, unit="auto")
            legal = legal.assign_coords({name: (labels.dims, text)})
    return legal.assign_attrs(inference_library="motes")


def _encoded(value: Any, place: Any) -> Any:
    """JSON, in which a dict with the one key `array`, `float` or `dict` stands for that."""
    if isinstance(value, np.ndarray):
        where = place(value) if value.size else None
        return {"array": {"path": where, "dtype": value.dtype.name, "shape": value.shape}}
    if isinstance(value, Mapping):
        plain = {key: _encoded(one, place) for key, one in value.items()}
        return {"dict": plain} if _tag(plain) else plain
    if isinstance(value, list | tuple):
        return [_encoded(one, place) for one in value]
    if isinstance(value, np.generic):
        value = value.item()
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _tag(value: Mapping[str, Any]) -> str | None:
    return next((tag for tag in ("array", "float", "dict") if value.keys() == {tag}), None)


def _decoded(value: Any, fetch: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(one, fetch) for one in value]
    if not isinstance(value, dict):
        return value
    if (tag := _tag(value)) == "array":
        return fetch(**value[tag])
    if tag == "float":
        return float(value[tag])
    return {key: _decoded(one, fetch) for key, one in (value[tag] if tag else value).items()}


def _digest(text: str, arrays: list[NDArray[Any]]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def read(path: Path) -> Any:
    """The record of a file, once it is known to be whole."""
    import h5py

    try:
        with path.open("rb") as stream:
            start = stream.read(len(_SIGNATURE))
    except OSError as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from None
    if not _SIGNATURE.startswith(start):
        raise _foreign(path)
    try:
        # By its name, HDF5 would refuse a file that xarray or ArviZ has open with other locking.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return _checked(path, file)
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise damaged(path) from error


def _checked(path: Path, file: Any) -> Any:
    if "motes_format" not in file.attrs:
        raise _foreign(path)
    if (version := int(np.asarray(file.attrs["motes_format"]).item())) > FORMAT:
        raise DataError(
            f"'{path}' was saved by a newer motes: its format is {version}, and this one reads "
            f"up to {FORMAT}.",
            hint="Upgrade motes to load it.",
        )
    arrays: list[NDArray[Any]] = []

    def fetch(path: str | None, dtype: str, shape: list[int]) -> NDArray[Any]:
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError("an array is not of numbers")
        if path is None:
            return np.zeros(0, dtype).reshape(shape)
        arrays.append(_numbers(file, path).astype(dtype).reshape(shape))
        return arrays[-1]

    text = file.attrs["motes_record"]
    record = _decoded(json.loads(text), fetch)
    if _digest(text, arrays) != file.attrs["motes_sha256"]:
        raise damaged(path)
    return record


def _numbers(file: Any, path: str) -> NDArray[Any]:
    """A variable that lies in the file itself. HDF5 could also point at other files."""
    import h5py

    node = file
    for name in path.split("/"):
        if not isinstance(node.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{path} is missing, or is a link")
        node = node[name]
    if node.external or node.is_virtual or node.dtype.kind not in "biuf":
        raise ValueError(f"{path} is not a plain array")
    require_memory(node.size, f"The stored array {path}", "Load it on a larger machine.")
    return np.asarray(node[()])


def _foreign(path: Path) -> DataError:
    return DataError(f"'{path}' is not a saved fit.", hint="load_fit reads what fit.save writes.")


def damaged(path: Path) -> DataError:
    return DataError(
        f"'{path}' is cut off or damaged, or was changed after it was saved.",
        hint="Copy it again from where it was saved.",
    )
