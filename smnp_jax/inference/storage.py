"""A fit as one netCDF file. `docs/formats.md` describes the layout."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from smnp_jax.data import labels
from smnp_jax.data.choices.cases import BY_CASE, Past
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.files import PathLike
from smnp_jax.inference.estimate import Estimate
from smnp_jax.inference.netcdf import FIT_FORMAT, read_groups, write_groups
from smnp_jax.inference.options import stored_settings
from smnp_jax.model.draws import PARTS, Draws
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.small import host
from smnp_jax.samplers.running.checkpoint import Arrays, under

_PLAIN = [x for x in BY_CASE if x not in ("choice", "panel", "market_id")]
Result = TypeVar("Result")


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
    arrays |= {x: getattr(data, x) for x in _PLAIN if getattr(data, x) is not None}
    if data.past is not None:
        arrays |= {"past_time": data.past.time, "past_inputs": data.past.inputs}
    levels = [np.asarray(data.cases.get_level_values(i)) for i in range(data.cases.nlevels)]
    texts = {}
    for group, values in (
        ("variable", [*data.varying.values(), *data.individual.values()]),
        ("case", levels),
        ("panel", [] if data.panel is None else [data.panel]),
        ("past_panel", [] if data.past is None else [data.past.panel]),
        ("market_id", [] if data.market_id is None else [data.market_id]),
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
        "outside": data.outside,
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
    past = [arrays.get(f"past_{name}") for name in ("panel.0", "time", "inputs")]
    return ChoiceData(
        tuple(header["alternatives"]),
        cases if len(levels) > 1 else cases.get_level_values(0),
        arrays["choice"],
        {name: x for name, x in variables.items() if x.ndim == 2},
        {name: x for name, x in variables.items() if x.ndim == 1},
        dropped=header["dropped"],
        _recipe=header["recipe"],
        panel=arrays.get("panel.0"),
        market_id=arrays.get("market_id.0"),
        past=None if past[0] is None else Past._make(past),
        outside=header.get("outside"),
        **{name: arrays.get(name) for name in _PLAIN},
    )


def save(fit: Estimate, path: PathLike) -> None:
    """Write the fit to one netCDF file, atomically. It includes the variables that were fitted."""
    described, arrays = _pack_data(fit.data)
    header: dict[str, Any] = {
        "formula": fit.formula,
        "levels": fit._regressors.levels,
        "moments": fit._regressors.moments,
        "settings": fit._settings.to_json(),
        "omitted": fit._regressors.omitted,
        "origins": fit._regressors.origins,
        "spanning": fit._regressors.spanning,
        "first_stage": fit._regressors.first_stage,
        "demographics": fit._regressors.demographics,
        "timing": fit.timing,
        "data": described,
    }
    with suppress(Exception):  # the draws matter more than their summary
        summary = fit.summary()
        header["summary"] = summary.to_dict("split") | {"headline": summary.headline}
    groups = {"posterior": fit.posterior, "sample_stats": fit.sample_stats}
    groups |= {"data": _loose(arrays), "states": _loose(fit._states)}
    for name in PARTS:
        if (extra := getattr(fit._draws, name)) is not None:
            groups[name] = _loose(extra._asdict())
    write_groups(path, "fit", FIT_FORMAT, header, groups)


def load(make: Callable[..., Result], path: PathLike) -> Result:
    def build(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Result:
        data = _unpack_data(header["data"], _tight(groups["data"]))
        moments = {name: (mean, sd) for name, (mean, sd) in header["moments"].items()}
        formula = parse_formula(header["formula"])
        regressors = Regressors(
            formula,
            data.alternatives,
            header["levels"],
            moments,
            data.outside,
            header.get("omitted", {}),
            header.get("origins", {}),
            header.get("spanning", []),
            header.get("first_stage", {}),
            header.get("demographics", {}),
        )
        drawn = _tight(groups["posterior"])
        none = drawn["beta"][..., :0]  # for errors that keep no Σ
        drawn = {"gamma": none, "psi": none[..., None][..., :0]} | drawn
        draws = Draws(
            Parameters(*(host(drawn[name]) for name in Parameters._fields)),
            _tight(groups["sample_stats"]),
        )
        draws = draws._replace(
            **{x: kind(**_tight(groups[x])) for x, kind in PARTS.items() if x in groups}
        )
        settings = stored_settings(header["settings"], regressors)
        return make(data, regressors, settings, draws, _tight(groups["states"]), header["timing"])

    return read_groups(path, "fit", FIT_FORMAT, build)
