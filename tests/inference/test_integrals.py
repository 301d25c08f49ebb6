"""Which integral a fit takes, and that the deterministic one is never wrong in silence."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import smnp_jax as smnp
from smnp_jax.analysis.integration import auditing
from smnp_jax.inference import exact, integrals
from smnp_jax.inference.options import Options
from smnp_jax.model.error_terms.deterministic import Rule
from smnp_jax.samplers.audit import MORE_NODES, MOST_SD, Audit
from tests.helpers import fit_at, interrupt_after, wide_table
from tests.inference.test_unfinished import assert_same_posterior
from tests.invariances.kinds import KINDS
from tests.invariances.posteriors import Posterior

pytestmark = pytest.mark.filterwarnings("ignore::smnp_jax.DataWarning")
long = pytest.mark.long
QUIET = {"progress": False}


def nodes(data, model="smnp", formula="log(price)", **options):
    options = Options(**options)
    return options.settings(options.prepare(data, formula), model).nodes


def test_the_rule_follows_the_inequalities_the_distinct_cases_and_the_options():
    def data(brands, repeats=1):
        table = wide_table(3000 // repeats, tuple("abcdefg"[:brands]))
        return smnp.ChoiceData.from_wide(table.loc[table.index.repeat(repeats)], panel="household")

    for cheap in (
        nodes(data(3)),
        nodes(data(4), "mnp", factors=1),
        nodes(data(4, repeats=2)),
        nodes(data(5, repeats=20)),
        nodes(data(3), random="1"),
        nodes(data(3), classes=2),
    ):
        assert cheap == integrals.NODES
    assert nodes(data(4)) == nodes(data(5, repeats=2)) == nodes(data(6, repeats=20)) == 0
    for options in ({"points": 7}, {"errors": "iid"}, {"sampler": "gibbs"}):
        assert not nodes(data(3), **options)
    table = wide_table().assign(**{"rank.a": [1, 2, 3] * 100, "rank.b": [2, 3, 1] * 100})
    for last, expected in (([3, 1, 2], integrals.NODES), ([1, 1, 2], 0)):
        ranked = table.drop(columns="choice").assign(**{"rank.c": last * 100})
        assert nodes(smnp.ChoiceData.from_wide(ranked, ranks="rank.{alt}")) == expected


def audited(count, monkeypatch):
    """Audit draws that are scattered about some strongly correlated errors."""
    monkeypatch.setattr(integrals, "NODES", count)
    data = smnp.ChoiceData.from_wide(wide_table(1000, tuple("abcd")))
    truth = {"beta": [-0.3, -1, -1, -2.2], "delta": [-0.5, 0.7, 0.1]}
    truth["sigma"] = np.array([[1, -0.05, 0.26], [-0.05, 1.2, 0.66], [0.26, 0.66, 0.66]])
    data = smnp.simulate(data, "log(price)", **truth).take(np.arange(20_000) % 1000)
    fit = fit_at(data, "log(price)", **truth)
    fit._draws.theta.beta[...] *= np.random.default_rng(0).normal(1, 0.1, (1, 4, 4))
    fit._draws.info["mode"] = np.zeros((1, 4), int)
    return fit._audit(Options().prepare(data, "log(price)").design)


def test_the_audit_passes_the_usual_nodes_and_fires_at_two(monkeypatch):
    assert audited(integrals.NODES, monkeypatch).sd < MOST_SD / 5
    coarse = audited(2, monkeypatch)
    assert not coarse.passed
    assert coarse.next_nodes == MORE_NODES[0]


@long
@pytest.mark.parametrize("name", ["households", "money", "classes", "instruments", "rankings"])
def test_the_audit_sees_the_likelihood_that_each_kinds_chains_do(name, monkeypatch):
    """Under one node the error is large, and the change in the kernel's density must be that.

    The audit is given the kernel's own tails here, since their error is the same under both.
    """
    kind = KINDS[name]
    data = kind.read(kind.table())
    usual = Posterior(data, kind)
    monkeypatch.setattr(integrals, "NODES", 1)
    monkeypatch.setattr(auditing, "Rule", lambda nodes, *_, slopes: Rule(nodes, slopes=slopes))
    coarse = Posterior(data, kind)
    points = [coarse.point(seed) for seed in range(4)]
    gaps = [coarse.log_density(x) - usual.log_density(x) for x in points]
    draws = [coarse.draw(x)._replace(info={"mode": np.zeros((), int)}) for x in points]
    draws = jax.tree.map(lambda *x: np.stack(x)[None], *draws)
    fit = smnp.Fit(coarse.data, coarse.regressors, coarse.settings, draws, {}, {})
    assert fit._audit(coarse.design).sd == pytest.approx(np.std(gaps, ddof=1), rel=0.05)


@pytest.fixture
def ketchup():
    return smnp.datasets.load("ketchup")


@long
def test_a_fit_on_two_nodes_is_made_again_or_is_not_converged(ketchup, monkeypatch, tmp_path):
    usual = smnp.fit(ketchup, "log(price)", **QUIET)
    assert "Integral: deterministic, on 6 nodes" in str(usual.summary())
    monkeypatch.setattr(integrals, "NODES", 2)
    mended = smnp.fit(ketchup, "log(price)", checkpoint=tmp_path / "run", **QUIET)
    assert mended.converged
    assert mended._settings.nodes == MORE_NODES[0]
    assert_same_posterior(mended.summary(), usual.summary())
    resumed = smnp.fit(ketchup, "log(price)", checkpoint=tmp_path / "run", **QUIET)
    xr.testing.assert_identical(resumed.posterior, mended.posterior)
    monkeypatch.setattr(exact, "_sample_well", lambda x, saved, watch: x.run(saved, None, watch)[0])
    with pytest.warns(smnp.ConvergenceWarning, match="integral's error has an sd"):
        coarse = smnp.fit(ketchup, "log(price)", **QUIET)
    coarse.save(tmp_path / "fit.nc")
    assert not smnp.load(tmp_path / "fit.nc").converged


@long
@pytest.mark.parametrize(
    ("audit", "words"),
    [(Audit(0.2, 0.1, 8), "on 8 nodes"), (Audit(0.2, 3.0, 0), "a random lattice")],
)
def test_a_failed_audit_gets_the_integral_that_it_asks_for(small, monkeypatch, audit, words):
    right = smnp.Fit._audit
    monkeypatch.setattr(
        smnp.Fit, "_audit", lambda x, y: audit if x._settings.nodes == 6 else right(x, y)
    )
    fit = smnp.fit(small, "log(price)", "mnp", draws=500, **QUIET)
    assert words in str(fit.summary())
    assert "sampled again" in str(fit.summary())
    assert fit.converged
    longer = fit.extend(20, **QUIET)
    assert words in str(longer.summary())
    xr.testing.assert_equal(longer.posterior["beta"][:, :500], fit.posterior["beta"])


@long
@pytest.mark.parametrize("points", [None, 5])
def test_a_stored_fit_extends_as_it_began(small, points, monkeypatch, tmp_path):
    options = QUIET | {"points": points, "warmup": 60, "chains": 2}
    whole = smnp.fit(small, "log(price)", "mnp", draws=40, **options)
    smnp.fit(small, "log(price)", "mnp", draws=25, **options).save(tmp_path / "fit.nc")
    with monkeypatch.context() as patch:
        interrupt_after(patch, 2)
        with pytest.raises(KeyboardInterrupt):
            smnp.fit(small, "log(price)", "mnp", draws=40, checkpoint=tmp_path / "run", **options)
    monkeypatch.setattr(integrals, "NODES", 3)  # as a later release might choose
    longer = smnp.load(tmp_path / "fit.nc").extend(15, **QUIET)
    resumed = smnp.fit(small, "log(price)", "mnp", draws=40, checkpoint=tmp_path / "run", **options)
    for fit in (longer, resumed):
        xr.testing.assert_identical(fit.posterior, whole.posterior)


@long
def test_a_study_on_two_nodes_begins_again_and_counts_later_failures(ketchup, monkeypatch):
    options = {"splits": 3, "until": "scores", "max_draws": 200, **QUIET}
    usual = smnp.split_study(ketchup, "log(price)", "smnp", **options)
    monkeypatch.setattr(integrals, "NODES", 2)
    mended = smnp.split_study(ketchup, "log(price)", "smnp", **options)
    assert mended.diagnostics["converged"].all()
    np.testing.assert_allclose(mended.scores["LS"], usual.scores["LS"], atol=2e-3)
    job, right = smnp.studies.batches.Job, smnp.studies.batches.Job._audit
    monkeypatch.setattr(job, "_audit", lambda *x: right(*x) if x[2] else Audit(0.0, 0.0))
    with pytest.warns(smnp.ConvergenceWarning, match="integral"):
        coarse = smnp.split_study(ketchup, "log(price)", "smnp", **options)
    assert not coarse.diagnostics["converged"].iloc[1:].any()


@long
def test_counts_of_many_millions_get_double_precision_and_a_pointwise_likelihood_to_match(tmp_path):
    """Utilities are independent here, so that one dimension's quadrature gives the truth."""
    prices, grid = np.array(list(itertools.product([1, 2], repeat=3))), np.linspace(-9, 9, 2001)
    gaps = 2**0.5 * -1.5 * (prices[:, :, None] - prices[:, None])
    each = stats.norm.cdf(grid + gaps[..., None]).prod(axis=2) / stats.norm.cdf(grid)
    shares = np.trapezoid(each * stats.norm.pdf(grid), grid)
    table = {f"price.{x}": prices[:, j].repeat(3) for j, x in enumerate("abc")}
    table |= {"choice": list("abc") * 8, "n": (counts := np.rint(1e7 * shares.ravel()))}
    data = smnp.ChoiceData.from_wide(table, counts="n")
    for _ in range(2):
        fit = smnp.fit(data, "price", "mnp", checkpoint=tmp_path / "run", **QUIET)
        assert fit.converged
        assert fit._settings.precision == "float64"
    found = fit.summary().loc["price"]
    assert abs(found["mean"] + 1.5) < found["sd"]
    terms = fit.to_arviz(True)["log_likelihood"]["choice"].mean(["chain", "draw"]) / counts
    np.testing.assert_allclose(terms, np.log(shares.ravel()), atol=1e-4)


@long
def test_a_deterministic_fit_has_its_maximum_half_a_unit_a_parameter_above_its_mean(small):
    fit = smnp.fit(small, "log(price)", "mnp", **QUIET)
    mean, peak = (fit.statistics(maximum=x)["log_likelihood"] for x in (False, True))
    assert fit._settings.nodes
    assert peak - mean == pytest.approx(len(fit.summary()) / 2, abs=0.5)


def with_outliers(data, count):
    """The brand that was bought has a price ten times too high."""
    price, cases = data.varying["price"].copy(), np.arange(count) * 241
    price[cases, data.choice[cases]] *= 10
    return replace(data, varying={"price": price})


def simulated(cases, **truth):
    table = wide_table(cases)
    return smnp.simulate(smnp.ChoiceData.from_wide(table), "log(price)", **truth)


HARD = {
    **{f"{x} outliers": lambda data, x=x: (with_outliers(data, x), {}) for x in (1, 5, 20)},
    "nearly separable": lambda _: (
        simulated(600, beta=[0.3, -0.3, -25], sigma=0.5 + 0.5 * np.eye(2), delta=[0, 0.6]),
        {"prior": smnp.Prior(beta_variance=100)},
    ),
    "first skewness near its bound": lambda _: (
        simulated(3000, beta=[-0.7, -0.3, -2], sigma=[[1, 0.5], [0.5, 1]], delta=[0.993, 0.5]),
        {},
    ),
}


@long
@pytest.mark.filterwarnings("ignore::smnp_jax.ConvergenceWarning")
@pytest.mark.parametrize("name", HARD)
def test_hard_data_get_the_lattices_posterior(name, ketchup, monkeypatch):
    data, options = HARD[name](ketchup)
    found = smnp.fit(data, "log(price)", **QUIET, **options)
    monkeypatch.setattr(integrals, "NODES", 0)
    expected = smnp.fit(data, "log(price)", draws=800, **QUIET, **options)
    one, other = found.summary(), expected.summary()
    gaps = ((one["mean"] - other["mean"]) / other["sd"]).abs()
    print(name, found.timing, expected.timing, Audit.among(found._states), gaps.max())
    assert found._settings.nodes
    assert found.converged
    assert other["ess_bulk"].min() > 400  # the lattice seldom reaches one outlier's rare mode
    assert gaps.max() < 0.2


@pytest.mark.filterwarnings("ignore::smnp_jax.ConvergenceWarning")
def test_the_search_does_not_climb_the_funnel_beyond_the_bound_on_the_first_skewness():
    data = smnp.ChoiceData.from_wide(wide_table(120), panel="household")
    fit = smnp.fit(data, "feat + time + log(price)", chains=2, warmup=0, draws=10, **QUIET)
    assert np.abs(fit._states["states.tuning.modes.centre"]).max() < 10  # 17 with no wall
