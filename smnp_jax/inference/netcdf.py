"""The netCDF container of fits and studies. It needs no JAX, so a summary can be read quickly."""

import json
import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from smnp_jax.errors import InputError
from smnp_jax.files import PathLike, replacing, require_expansion, require_file, require_format
from smnp_jax.inference.captions import HeadedTable

FIT_FORMAT = 4
Result = TypeVar("Result")


def write_groups(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, object],
    groups: dict[str, xr.Dataset],
) -> None:
    """Write datasets under a JSON header, atomically."""
    attributes = {
        "format": f"smnp-jax {kind}",
        "format_version": version,
        "header": json.dumps(header),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    # HDF5 can crash the process when a disk fills under it, so it only ever writes to memory.
    content = tree.to_netcdf(engine="h5netcdf")
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _declared(source: Path) -> int:
    """Return the bytes that a file's arrays would take, without reading any."""
    import h5py

    sizes: list[int] = []

    def measure(_: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            sizes.append(math.prod(node.shape or ()) * node.dtype.itemsize)

    with h5py.File(source, "r") as file:
        file.visititems(measure)
    return sum(sizes)


def read_groups(
    path: PathLike,
    kind: str,
    newest: int,
    build: Callable[[Any, Any], Result],
    only: Collection[str] | None = None,
) -> Result:
    """Return `build(header, groups)`, or say what is wrong with the file."""
    source = require_file(path)
    try:
        remedy = "It is damaged, or was not written by smnp-jax."
        require_expansion(_declared(source), source.stat().st_size, f"'{path}' declares", remedy)
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="sort") as tree:
            require_format(
                path, kind, tree.attrs.get("format"), tree.attrs.get("format_version"), newest
            )
            groups = {
                name: node.to_dataset().load()
                for name, node in tree.children.items()
                if only is None or name in only
            }
            return build(json.loads(tree.attrs["header"]), groups)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"'{path}' is truncated or damaged, or is not an smnp-jax {kind}. "
            "Check its name, or copy it again from where it was saved."
        ) from error


def stored_summary(path: PathLike) -> HeadedTable | None:
    """Return the summary that was saved with a fit. Files of format 1 have none."""

    def build(header: dict[str, Any], _: Any) -> HeadedTable | None:
        if (stored := header.get("summary")) is None:
            return None
        table = pd.DataFrame(
            stored["data"], pd.Index(stored["index"], name="parameter"), stored["columns"]
        )
        return HeadedTable.of(table.astype(float), stored["headline"])

    return read_groups(path, "fit", FIT_FORMAT, build, only=())
