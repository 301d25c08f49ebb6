import jax
import numpy as np
import pytest

from smnp_jax.kernels.collapsed import kernel as collapsed
from smnp_jax.kernels.gibbs import sweep
from smnp_jax.sampling.chunks import Span, chunk, starter
from smnp_jax.sampling.compilation import shapes
from smnp_jax.sampling.devices import batched
from smnp_jax.sampling.run import as_given
from tests.kernels.joint import toy_problem
from tests.kernels.test_households import panel


@pytest.mark.parametrize("sampler", ["gibbs", "collapsed", "households"])
def test_the_vmapped_programs_lower_for_cuda_without_callbacks(x64, sampler):
    shared = panel(True) if sampler == "households" else toy_problem(2, True, 20, gaps=True)
    keys = np.zeros((3, 2), "uint32")
    kernel = sweep.kernel() if sampler == "gibbs" else collapsed.kernel(shared[1].specification)

    def lower(function, *arguments):
        exported = jax.export.export(jax.jit(batched(function, 3)), platforms=["cuda"])(*arguments)
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert "callback" not in text.replace("without_callbacks", "")
        return jax.tree.unflatten(exported.out_tree, exported.out_avals)

    states = shapes(lower(starter((kernel, as_given, 3, 3)), (keys, None), shared), 1)
    lanes = keys, None, np.arange(3, dtype="int32"), states
    lower(chunk((kernel, as_given)), lanes, (Span(*np.ones(3, "int32")), shared))
