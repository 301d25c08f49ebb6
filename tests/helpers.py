"""Tables and fits that many tests share."""

import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.cli.commands import main
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model.draws import Draws, HouseholdDraw
from smnp_jax.model.parameters import Parameters
from smnp_jax.samplers.running.runner import Runner

ROOT = Path(__file__).parent.parent
QUICK = {"sampler": "gibbs", "warmup": 20, "thin": 2, "chains": 2, "progress": False}
BRANDS = ["$1 or $2", "=<b>[red]", "_c"]
FORMULA = "log(price) + feat | income + region | time"
BETA = np.array([0.3, -0.5, -2.0, 0.5, 0.004, -0.003, 0.4, -0.2, -0.3, -0.5, -0.4])
SIGMA, DELTA = np.array([[1, 0.3], [0.3, 1.5]]), np.array([0.0, 1.1])


def wide_table(rows=300, brands=("a", "b", "c"), seed=0):
    random = np.random.default_rng(seed)
    table = {"choice": np.resize(np.array(brands, object), rows)[random.permutation(rows)]}
    for brand in brands:
        table[f"price.{brand}"] = random.lognormal(0, 0.3, rows).round(2)
        table[f"feat.{brand}"] = random.integers(0, 2, rows).astype(float)
        table[f"time.{brand}"] = random.uniform(0.5, 2, rows).round(2)
    table["income"] = random.integers(20, 90, rows).astype(float)
    table["region"] = random.choice(["north", "south"], rows)
    table["household"] = np.arange(rows) // 5
    return pd.DataFrame(table)


def long_table(wide):
    long = pd.wide_to_long(
        wide.reset_index(names="id"), ["price", "feat", "time"], "id", "alt", ".", ".+"
    )
    long = long.reset_index().sort_values(["id", "alt"], ignore_index=True)
    return long.assign(choice=(long["choice"] == long["alt"]).astype(int))


def read_long(table, **options):
    return smnp.ChoiceData.from_long(table, "id", "alt", "choice", **options)


def assert_same_data(one, other, variables=("price", "feat", "income")):
    assert one.alternatives == other.alternatives
    np.testing.assert_array_equal(one.choice, other.choice)
    for name in variables:
        np.testing.assert_array_equal(*((x.varying | x.individual)[name] for x in (one, other)))


def rich_fit(model, spread=0.03):
    data = smnp.ChoiceData.from_wide(wide_table(brands=BRANDS), alternatives=BRANDS)
    data = smnp.simulate(data, FORMULA, beta=BETA, sigma=SIGMA, delta=DELTA)
    data, regressors, design, _ = prepare_data(data, FORMULA)
    delta, random = DELTA * (model == "smnp"), np.random.default_rng(1)
    centre = Parameters(BETA, delta, np.array([0.3]), np.array([[1.41 - delta[1] ** 2]]))
    shape = (4, 500) if spread else (1, 4)
    theta = Parameters(*(x * (1 + spread * random.normal(size=(*shape, *x.shape))) for x in centre))
    theta.delta[..., 0] = spread * random.normal(size=shape) * (model == "smnp")
    draws = Draws(theta, {"acceptance": np.ones(shape)})
    return smnp.Fit(
        data,
        regressors,
        make_settings(design, model, None, Options(sampler="gibbs")),
        draws,
        {},
        {},
    )


def fit_at(data, formula, beta, sigma=None, delta=None, covariance=None, errors=None, **options):
    """Return a fit whose four draws are all at these parameters. Households' effects are drawn."""
    data, regressors, design, terms = prepare_data(data, formula, **options)
    size = design.layout.dimension
    sigma = 0.5 + 0.5 * np.eye(size) if sigma is None else sigma
    skew = np.zeros(size) if delta is None else np.array(delta)
    theta = Parameters.from_sigma_u(np.array(beta, float), skew, sigma - np.outer(skew, skew))
    own = None
    if terms is not None:
        deviations = np.random.default_rng(0).normal(size=(terms.size, terms.households))
        own = HouseholdDraw(np.array(covariance, float), deviations)
    settings = make_settings(
        design, "mnp" if delta is None else "smnp", terms, Options(errors=errors)
    )
    kind = settings.specification.errors
    factors = kind.matching(theta)
    theta = theta if kind.dense else theta._replace(gamma=np.zeros(0), psi=np.zeros((0, 0)))
    draws = Draws(theta, {"acceptance": np.ones(())}, own, factors)
    draws = jax.tree.map(lambda x: np.tile(x, (1, 4) + (1,) * x.ndim), draws)
    return smnp.Fit(data, regressors, settings, draws, {}, {})


def worst_gap(table, fine):
    """Return how far any interval's end is from a finer run's, as a share of the width."""
    width = (fine["upper"] - fine["lower"]).to_numpy()
    gaps = np.abs([table[end] - fine[end] for end in ("lower", "upper")]).max(axis=0)
    return (gaps[width > 0] / width[width > 0]).max()


def refused(*words):
    """Expect an error that has all of these words."""
    return pytest.raises(smnp.InputError, check=lambda error: all(x in str(error) for x in words))


def run_command(capsys, *arguments, status=0):
    """Run `smnp` in this process, check its status, and return what it printed."""
    with (
        mock.patch.object(sys, "argv", ["smnp", *map(str, arguments)]),
        warnings.catch_warnings(),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    printed = capsys.readouterr()
    assert stop.value.code == status, printed.err
    return printed


def python(*arguments, cwd=None, **environment):
    """Start a Python process."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, status=0):
    """Wait for a process, check its status, and return what it wrote."""
    try:
        out, error = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, error
    return out, error


def interrupt_after(monkeypatch, chunks):
    advance, left = Runner.advance, [chunks]

    def interrupted(*arguments):
        for run in advance(*arguments):
            yield run
            left[0] -= 1
            if not left[0]:
                raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "advance", interrupted)
