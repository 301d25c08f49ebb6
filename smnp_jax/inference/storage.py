"""A fit as one netCDF file. `docs/formats.md` describes the layout."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from smnp_jax.data import labels
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import InputError
from smnp_jax.files import PathLike, replacing, require_file, require_format
from smnp_jax.inference.estimate import Estimate
from smnp_jax.inference.settings import Settings
from smnp_jax.model.parameters import Parameters
from smnp_jax.sampling.checkpoint import Arrays, under
from smnp_jax.sampling.chunks import Draws

FORMAT_VERSION = 2
Result = TypeVar("Result")


def write_groups(
    path: PathLike, kind: str, version: int, header: Any, groups: dict[str, xr.Dataset]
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


def read_groups(
    path: PathLike, kind: str, newest: int, build: Callable[[Any, Any], Result]
) -> Result:
    """Return `build(header, groups)`, or say what is wrong with the file."""
    source = require_file(path)
    try:
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="sort") as tree:
            require_format(
                path, kind, tree.attrs.get("format"), tree.attrs.get("format_version"), newest
            )
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            return build(json.loads(tree.attrs["header"]), groups)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"'{path}' is truncated or damaged, or is not an smnp-jax {kind}. "
            "Check its name, or copy it again from where it was saved."
        ) from error


def _loose(arrays: Arrays) -> xr.Dataset:
    """Store arrays that share no dimensions."""
    return xr.Dataset(
        {name: ([f"{name}_{i}" for i in range(x.ndim)], x) for name, x in arrays.items()}
    )


def _tight(dataset: xr.Dataset) -> Arrays:
    return {str(name): np.asarray(values) for name, values in dataset.items()}


def _pack_data(data: ChoiceData) -> tuple[dict[str, Any], Arrays]:
    """Users' names go in the header, since netCDF forbids some. Text is stored as codes."""
    arrays: Arrays = {"choice": np.asarray(data.choice)}
    if data.available is not None:
        arrays["available"] = data.available
    levels = [np.asarray(data.cases.get_level_values(i)) for i in range(data.cases.nlevels)]
    texts = {}
    for group, values in (
        ("variable", [*data.varying.values(), *data.individual.values()]),
        ("case", levels),
    ):
        for place, x in enumerate(values):
            arrays[name := f"{group}.{place}"] = x
            if x.dtype.kind not in "iuf":
                codes, texts[name] = labels.factorise(x)
                arrays[name] = codes.reshape(x.shape)
    header = {
        "alternatives": data.alternatives,
        "variables": data.variables,
        "case_names": [None if name is None else str(name) for name in data.cases.names],
        "texts": texts,
        "dropped": data.dropped,
        "recipe": data._recipe,
    }
    return header, arrays


def _unpack_data(header: dict[str, Any], arrays: Arrays) -> ChoiceData:
    arrays |= {
        name: np.array(texts, object)[arrays[name]] for name, texts in header["texts"].items()
    }
    variables = {
        name: arrays[f"variable.{place}"] for place, name in enumerate(header["variables"])
    }
    levels = [arrays[f"case.{place}"] for place in range(len(under("case", arrays)))]
    cases = pd.MultiIndex.from_arrays(levels, names=header["case_names"])
    return ChoiceData(
        tuple(header["alternatives"]),
        cases if len(levels) > 1 else cases.get_level_values(0),
        arrays["choice"],
        {name: x for name, x in variables.items() if x.ndim == 2},
        {name: x for name, x in variables.items() if x.ndim == 1},
        arrays.get("available"),
        header["dropped"],
        header["recipe"],
    )


def save(fit: Estimate, path: PathLike) -> None:
    """Write the fit to one netCDF file, atomically. It includes the variables that were fitted."""
    described, arrays = _pack_data(fit.data)
    header = {
        "formula": fit.formula,
        "levels": fit._regressors.levels,
        "moments": fit._regressors.moments,
        "settings": fit._settings.to_json(),
        "timing": fit.timing,
        "data": described,
    }
    groups = {"posterior": fit.posterior, "sample_stats": fit.sample_stats}
    groups |= {"data": _loose(arrays), "states": _loose(fit._states)}
    write_groups(path, "fit", FORMAT_VERSION, header, groups)


def load(make: Callable[..., Result], path: PathLike) -> Result:
    def build(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Result:
        data = _unpack_data(header["data"], _tight(groups["data"]))
        moments = {name: (mean, sd) for name, (mean, sd) in header["moments"].items()}
        formula = parse_formula(header["formula"])
        regressors = Regressors(formula, data.alternatives, header["levels"], moments)
        drawn: Any = _tight(groups["posterior"])
        draws = Draws(
            Parameters(*map(drawn.__getitem__, Parameters._fields)), _tight(groups["sample_stats"])
        )
        settings = Settings.from_json(header["settings"], regressors.layout)
        return make(data, regressors, settings, draws, _tight(groups["states"]), header["timing"])

    return read_groups(path, "fit", FORMAT_VERSION, build)
