"""A kind of model has one program, which holds the posterior once and does not know the formula."""

import jax
import numpy as np
import pytest
import xarray as xr

import smnp_jax as smnp
from smnp_jax.model.posterior.base import Posterior
from smnp_jax.samplers.running import compilation
from smnp_jax.samplers.running.probing import together
from tests.helpers import wide_table
from tests.invariances.kinds import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::smnp_jax.DataWarning")
SHORT = {"chains": 2, "warmup": 30, "draws": 10, "progress": False}
long = pytest.mark.long


@pytest.fixture
def compiled():
    """List whatever JAX compiles, or reads from its own cache, however small and whoever asks."""
    events = []

    def listen(event, seconds, **_):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def traces(monkeypatch):
    """Start with no program in memory or on the disk, and count the posterior's copies."""
    monkeypatch.setenv("SMNP_CACHE", "off")
    compilation._build.cache_clear()
    calls, evaluate = [], Posterior.evaluate
    monkeypatch.setattr(Posterior, "evaluate", lambda *x: calls.append(x[0]) or evaluate(*x))
    return calls


@pytest.mark.parametrize(
    "options",
    [
        {"model": "smnp"},
        pytest.param({"model": "smnp", "points": 7}, marks=long),
        pytest.param({"model": "mnp", "errors": "iid", "random": "1 + log(price)"}, marks=long),
        pytest.param({"model": "mnp", "classes": 2}, marks=long),
        pytest.param({"model": "mnp", "classes": 2, "points": 7}, marks=long),
    ],
    ids=["pooled", "lattice", "households", "classes", "classes on the lattice"],
)
def test_one_program_serves_other_formulas_chains_starts_and_points(options, compiled, traces):
    data = smnp.ChoiceData.from_wide(wide_table(120), panel="household")
    first = smnp.fit(data, "log(price) + feat", **SHORT | options)
    assert (len(compiled), len(traces)) == (1, 1)
    points = {} if first._settings.nodes else {"points": 5}  # which would ask for the lattice
    for formula, more in (
        ("log(price)", {"chains": 3}),
        ("feat + time + log(price)", {"start": "paper"}),
        ("log(price) | income + region", {"start": (0.1, 0.2)} | points),
        ("log(price) + feat | income | time", {}),
    ):
        fit = smnp.fit(data, formula, **SHORT | options | more)
        assert fit.posterior.sizes["coefficient"] == fit._regressors.layout.coefficients
        assert fit._states["states.position"].shape[-1] == fit._settings.model.coordinates.size
        assert fit.summary()["sd"].gt(0).all()
    assert (len(compiled), len(traces)) == (1, 1)


@long
@pytest.mark.parametrize(
    "name", ["shocks", "instruments", "money", "classes of normals", "rankings"]
)
def test_each_kind_holds_the_posterior_once_and_takes_another_term(name, compiled, traces):
    kind = KINDS[name]
    data = kind.read(kind.table())
    smnp.fit(data, kind.formula, **SHORT | kind.options)
    compiled.clear()
    smnp.fit(data, kind.formula.replace(" + feat", ""), **SHORT | kind.options)
    assert (len(compiled), len(traces)) == (0, 1)


@long
@pytest.mark.parametrize("options", [{}, {"errors": "iid", "random": "log(price)"}])
def test_the_approximate_sampler_takes_another_formula_too(options, compiled):
    data = smnp.ChoiceData.from_wide(wide_table(), panel="household")
    for formula in ("log(price)", "feat + log(price) | income"):
        compiled.clear()
        smnp.fit(data, formula, "mnp", sampler="approximate", progress=False, **options)
    assert not compiled


@pytest.mark.parametrize(
    "options",
    [
        {"model": "smnp"},
        pytest.param({"model": "smnp", "points": 7}, marks=long),
        pytest.param({"model": "smnp", "random": "1"}, marks=long),
        pytest.param({"model": "smnp", "random": "1", "points": 7}, marks=long),
        pytest.param({"model": "smnp", "classes": 2}, marks=long),
    ],
    ids=["pooled", "lattice", "households", "households on the lattice", "classes"],
)
def test_the_draws_do_not_depend_on_where_chunks_end(options, monkeypatch):
    """Within a chunk a step reuses the last one's evaluation, and at its start it makes its own."""
    table, row = wide_table(120, seed=1), np.arange(120)  # whose skew has several modes
    if "classes" in options:  # three loyal groups can be put into two classes in three ways
        brand = (row // 10 + (row % 10 == 0) + 2 * (row % 10 == 1)) % 3
        table = table.assign(household=row // 10, choice=np.array(list("abc"))[brand])
    data = smnp.ChoiceData.from_wide(table, panel="household")
    given = SHORT | {"warmup": 40, "draws": 60} | options
    whole = smnp.fit(data, "log(price) + feat", **given)
    monkeypatch.setattr("smnp_jax.samplers.running.runner._CHUNK_SECONDS", 0)
    stepwise = smnp.fit(data, "log(price) + feat", **given)
    xr.testing.assert_identical(stepwise.posterior, whole.posterior)
    assert "random" in options or whole._states["states.tuning.jump_period"].all()
    assert "random" in options or whole.sample_stats["jumped"].any()


@pytest.mark.parametrize("count", [1, 3])
def test_searches_side_by_side_each_get_their_own_answers(count):
    rounds = []

    def answer(asked):
        rounds.append(len(asked))
        return {lane: 10 * lane + position for lane, (position, _) in asked.items()}

    tasks = [lambda ask, n=n: [ask(x, False) for x in range(n + 1)] for n in range(count)]
    assert together(answer, tasks) == [[0], [10, 11], [20, 21, 22]][:count]
    assert rounds == [3, 2, 1][-count:]


@pytest.mark.parametrize("failing", ["search", "program"])
def test_a_failure_stops_the_searches_that_wait(failing):
    def answer(asked):
        return dict.fromkeys(asked, 1 / (failing != "program"))

    def endless(ask):
        while True:
            ask(0, False)

    with pytest.raises(ZeroDivisionError):
        together(answer, [endless, lambda ask: ask(0, False) / 0, endless])


def test_only_the_option_that_xla_does_not_know_is_dropped(monkeypatch):
    monkeypatch.setitem(compilation._BRIEF_OPTIONS, "xla_cpu_no_such_option", True)
    lowered, tried = jax.jit(lambda x: x + 1).lower(np.float32(0)), []
    right = type(lowered).compile
    monkeypatch.setattr(type(lowered), "compile", lambda self, x: tried.append(x) or right(self, x))
    assert compilation.compile_tuned(lowered, brief=True)(np.float32(1)) == 2
    assert "xla_cpu_no_such_option" in tried[0].keys() - tried[-1].keys()
    assert tried[-1].keys() >= compilation._CPU_OPTIONS.keys()
