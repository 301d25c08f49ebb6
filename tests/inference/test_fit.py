from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import smnp_jax as smnp
from smnp_jax.inference.options import make_settings
from tests.helpers import DELTA, QUICK, SIGMA, interrupt_after, refused


def quick(data, formula="log(price)", **options):
    return smnp.fit(data, formula, "mnp", **(QUICK | {"draws": 20} | options))


def test_the_seed_decides_the_draws_and_chains_differ(small):
    beta = quick(small).posterior["beta"]
    xr.testing.assert_identical(beta, quick(small).posterior["beta"])
    assert (beta != quick(small, seed=1).posterior["beta"]).all()
    assert (beta[0] != beta[1]).all()


def test_thinning_keeps_the_same_chain(small):
    every, fifth = quick(small, thin=1, draws=300), quick(small, thin=5, draws=60)
    np.testing.assert_array_equal(every.posterior["beta"][:, 4::5], fifth.posterior["beta"])


def test_an_unconverged_fit_warns_and_its_summary_leads_with_that(small):
    with pytest.warns(smnp.ConvergenceWarning, match="extend"):
        fit = quick(small)
    assert not fit.converged
    assert repr(fit.summary()).startswith("NOT CONVERGED")
    assert list(fit.summary().index) == [
        "intercept[A]",
        "intercept[B]",
        "log(price)",
        "sigma[B, A]",
        "sigma[B, B]",
    ]
    assert fit.extend(progress=False).converged


def test_the_budget_ends_a_run_even_in_warm_up(small):
    fit = quick(small, draws=None, warmup=10**9, max_seconds=0.2)
    assert fit.posterior.sizes["draw"] >= 8
    assert fit._settings.warmup < 10**9


@pytest.mark.parametrize(("rows", "seconds"), [(200, 900), (50_000, 1620), (10**6, 3600)])
def test_the_default_budget_grows_with_the_data_up_to_an_hour(small, rows, seconds):
    design = smnp.prepare(small, "log(price)")[0]
    longer = replace(design, choice=np.resize(design.choice, rows))
    assert make_settings(design, "smnp").sampler.usual_seconds(longer) == pytest.approx(seconds)


@pytest.mark.parametrize("factor", [100, 1e-6])
def test_units_do_not_change_predictions(small, factor):
    scaled = replace(small, varying={"price": small.varying["price"] * factor})
    one, other = quick(small, "price"), quick(scaled, "price")
    np.testing.assert_allclose(one.predict(), other.predict(), atol=1e-4)
    slopes = [fit.posterior["beta"].sel(coefficient="price") for fit in (one, other)]
    np.testing.assert_allclose(slopes[0], slopes[1] * factor, rtol=1e-3)


def test_a_literal_prior_applies_to_the_columns_as_given(small):
    prior = smnp.Prior(beta_mean=[1, 2, -3], beta_variance=1e-8, autoscale=False)
    np.testing.assert_allclose(
        quick(small, "price", prior=prior).summary()["mean"][:3], [1, 2, -3], atol=1e-3
    )


@pytest.mark.xdist_group("simulated")
def test_the_default_fit_converges_and_recovers_the_parameters():
    fit = smnp.fit(smnp.datasets.load("simulated"), "log(price)", progress=False)
    table = fit.summary()
    assert fit.converged
    assert "divergences" in table.headline
    truth = [0, -1, -2.5, *DELTA, *SIGMA[1]]
    assert ((table["mean"] - truth).abs() < 3.5 * table["sd"]).all()
    sigma, alpha, delta = (
        fit.posterior[name][0, 0].to_numpy() for name in ("sigma", "alpha", "delta")
    )
    np.testing.assert_allclose(sigma @ alpha / np.sqrt(1 + alpha @ sigma @ alpha), delta)


@pytest.mark.xdist_group("simulated")
def test_the_collapsed_sampler_resumes_from_warm_up_and_from_a_file(tmp_path, monkeypatch):

    def fit(draws, **options):
        return smnp.fit(
            smnp.datasets.load("simulated"),
            "log(price)",
            warmup=80,
            draws=draws,
            progress=False,
            **options,
        )

    whole = fit(30)
    interrupt_after(monkeypatch, 6)
    with pytest.raises(KeyboardInterrupt):
        fit(20, checkpoint=tmp_path / "run")
    fit(20, checkpoint=tmp_path / "run").save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        smnp.load(tmp_path / "fit.nc").extend(10, progress=False).posterior, whole.posterior
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampler": "gibs"}, "Did you mean 'gibbs'"),
        ({"chains": 0}, "at least 1"),
        ({"draws": 2.5}, "whole number"),
        ({"max_seconds": -1}, "above 0"),
        ({"start": [0.1]}, "2 values"),
        ({"draws": 10**8, "chains": 1000}, "GiB"),
        ({"checkpoint": "no/such/folder/run"}, "does not exist"),
    ],
)
def test_bad_options_are_refused(small, options, words):
    with refused(words):
        quick(small, **options)
