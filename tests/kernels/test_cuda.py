from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.analysis.integration import orthants
from smnp_jax.inference.options import Options
from smnp_jax.inference.problem import laid_out
from smnp_jax.kernels import sample_chain
from smnp_jax.samplers.collapsed import kernel as collapsed
from smnp_jax.samplers.gibbs import kernel as gibbs
from smnp_jax.samplers.running import compilation
from smnp_jax.samplers.running.chunks import Span, chunk
from smnp_jax.samplers.running.compilation import shapes
from smnp_jax.samplers.running.devices import batched
from smnp_jax.samplers.running.run import as_given
from tests.invariances.kinds import KINDS
from tests.kernels.joint import toy_problem
from tests.kernels.test_households import panel


@pytest.mark.parametrize("sampler", ["gibbs", "collapsed", "households"])
def test_the_vmapped_programs_lower_for_cuda_without_callbacks(x64, sampler):
    shared = panel(True) if sampler == "households" else toy_problem(2, True, 20, gaps=True)
    kernel = gibbs.kernel() if sampler == "gibbs" else collapsed.kernel(shared[1].specification)
    assert_lowers(kernel, shared)


def assert_lowers(kernel, shared):
    keys = np.zeros((3, 2), "uint32")

    def lower(function, *arguments):
        exported = jax.export.export(jax.jit(batched(function, 3)), platforms=["cuda"])(*arguments)
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert "callback" not in text.replace("without_callbacks", "")

    blank = shapes(kernel.blank(keys[0], *shared))
    states = jax.tree.map(lambda x: np.zeros((3, *x.shape), x.dtype), blank)
    asked = (states.position, np.zeros(3, bool)) if kernel.probes else None
    lanes = keys, None, np.arange(3, dtype="int32"), asked, states
    lower(chunk((kernel.steps, as_given)), lanes, (Span.of(1, 1, 1), shared))


@pytest.mark.long
def test_the_pure_chain_with_its_search_lowers_for_cuda_without_callbacks(x64):
    chains = jax.vmap(partial(sample_chain, draws=5), (0, None, None))
    export = jax.export.export(jax.jit(chains), platforms=["cuda"])
    text = export(np.zeros((3, 2), "uint32"), *toy_problem(2, True, 20)).mlir_module()
    assert "callback" not in text.replace("without_callbacks", "")


@pytest.mark.parametrize(
    "name",
    [
        "mnp",
        *(
            pytest.param(x, marks=pytest.mark.long)
            for x in ("households", "rankings", "classes", "classes of normals", "shocks")
        ),
        *(
            pytest.param(f"{x} on the lattice", marks=pytest.mark.long)
            for x in ("rankings", "classes")
        ),
    ],
)
def test_each_kinds_step_lowers_for_cuda_without_callbacks(x64, name):
    kind = KINDS[name]
    options = Options(**{x: y for x, y in kind.options.items() if x != "model"})
    prepared = options.prepare(kind.read(kind.table()), kind.formula)
    settings = options.settings(prepared, kind.options["model"])
    design = laid_out(prepared.design, settings)
    assert_lowers(settings.kernel, (design, settings.model))


@pytest.mark.long
def test_every_other_program_lowers_for_cuda_without_callbacks(monkeypatch, small):
    """Whatever the approximate sampler and the analyses ask to have compiled is lowered too."""
    build, seen = compilation._build, set()

    def lowering(make, static, tree, leaves, *rest):
        if (make, static, tree) not in seen:
            seen.add((make, static, tree))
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
    makers = {f"{make.__module__.rsplit('.', 1)[1]}.{make.__name__}" for make, *_ in seen}
    assert makers >= {
        *(f"blocks.{name}" for name in ("evaluator", "scorer", "orderer", "linearizer")),
        *(f"{name}._integrator" for name in ("orthants", "point_shares", "pointwise")),
        "households._evaluator",
        "fitting._recorder",
    }
