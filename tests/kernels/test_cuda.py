from dataclasses import replace

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.integration import orthants
from smnp_jax.inference.options import Options
from smnp_jax.inference.problem import padded
from smnp_jax.samplers.collapsed import kernel as collapsed
from smnp_jax.samplers.gibbs import sweep
from smnp_jax.samplers.running import compilation
from smnp_jax.samplers.running.chunks import Span, chunk, starter
from smnp_jax.samplers.running.compilation import shapes
from smnp_jax.samplers.running.devices import batched
from smnp_jax.samplers.running.run import as_given
from tests.invariances.kinds import KINDS
from tests.kernels.joint import toy_problem
from tests.kernels.test_households import panel


@pytest.mark.parametrize("sampler", ["gibbs", "collapsed", "households"])
def test_the_vmapped_programs_lower_for_cuda_without_callbacks(x64, sampler):
    shared = panel(True) if sampler == "households" else toy_problem(2, True, 20, gaps=True)
    kernel = sweep.kernel() if sampler == "gibbs" else collapsed.kernel(shared[1].specification)
    assert_lowers(kernel, shared)


def assert_lowers(kernel, shared):
    keys = np.zeros((3, 2), "uint32")

    def lower(function, *arguments):
        exported = jax.export.export(jax.jit(batched(function, 3)), platforms=["cuda"])(*arguments)
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert "callback" not in text.replace("without_callbacks", "")
        return jax.tree.unflatten(exported.out_tree, exported.out_avals)

    states = shapes(lower(starter((kernel, as_given, 3, 3)), (keys, None), shared), 1)
    lanes = keys, None, np.arange(3, dtype="int32"), states
    lower(chunk((kernel, as_given)), lanes, (Span(*np.ones(3, "int32")), shared))


@pytest.mark.long
@pytest.mark.parametrize("name", ["rankings", "classes", "classes of normals", "shocks"])
def test_each_kinds_step_lowers_for_cuda_without_callbacks(x64, name):
    kind = KINDS[name]
    options = Options(**{x: y for x, y in kind.options.items() if x != "model"})
    prepared = options.prepare(kind.read(kind.table()), kind.formula)
    settings = options.settings(prepared, kind.options["model"])
    design = padded(prepared.design, len(prepared.data), settings)
    assert_lowers(settings.kernel, (design, settings.model))


@pytest.mark.long
def test_every_other_program_lowers_for_cuda_without_callbacks(monkeypatch, small):
    """Whatever the approximate sampler and the analyses ask to have compiled is lowered too."""
    build, seen = compilation._build, set()

    def lowering(make, static, tree, leaves, *rest):
        if (make, static) not in seen:
            seen.add((make, static))
            export = jax.export.export(jax.jit(make(static)), platforms=["cuda"])
            assert "callback" not in export(
                *jax.tree.unflatten(tree, leaves)
            ).mlir_module().replace("without_callbacks", "")
        return build(make, static, tree, leaves, *rest)

    monkeypatch.setattr(compilation, "_build", lowering)
    orthants._program.cache_clear()
    households = replace(small, panel=np.arange(len(small)) // 5)
    for data, options in (
        (small, {}),
        (small, {"factors": 1}),
        (households, {"random": "log(price)"}),
    ):
        fit = smnp.fit(data, "log(price)", "mnp", sampler="approximate", progress=False, **options)
        fit.predict(small.take([0]))
        fit.elasticities("price")
        fit.statistics(maximum=False)
    makers = {f"{make.__module__.rsplit('.', 1)[1]}.{make.__name__}" for make, _ in seen}
    assert makers >= {
        *(f"blocks.{name}" for name in ("summer", "scorer", "orderer", "mapper")),
        *(f"{name}._integrator" for name in ("orthants", "factor_shares", "pointwise")),
        "households._evaluator",
        "fitting._recorder",
    }
