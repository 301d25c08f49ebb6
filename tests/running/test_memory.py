import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

from smnp_jax.samplers.running import devices, memory, threads
from smnp_jax.samplers.running.compilation import shapes
from tests.helpers import refused

VERSION_1 = {
    "memory/slurm/memory.limit_in_bytes": "9223372036854771712",
    "memory/slurm/job/memory.limit_in_bytes": "1000",
    "memory/slurm/job/memory.usage_in_bytes": "700",
    "memory/slurm/job/memory.stat": "inactive_file 5\ntotal_inactive_file 100",
}
VERSION_2 = {"a/b/memory.max": "max", "a/memory.max": "1000", "a/memory.current": "900"}


@pytest.mark.parametrize(
    ("membership", "contents", "room"),
    [
        ("5:cpu:/x\n4:memory:/slurm/job/step\n0::/", VERSION_1, 400),
        ("0::/a/b", VERSION_2, 100),
        ("0::/a/b", VERSION_2 | {"a/memory.stat": "active_file 9\ninactive_file 300"}, 400),
        ("0::/a/b", VERSION_2 | {"a/memory.current": "1200"}, 0),
        ("0::/host/path", {"memory.max": "50", "memory.current": "20"}, 30),
        ("0::/", {}, math.inf),
    ],
)
def test_a_control_group_leaves_its_limit_less_what_it_uses(tmp_path, membership, contents, room):
    for name, text in (contents | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.group_memory(tmp_path, tmp_path / "self") == room


@pytest.mark.parametrize(
    ("membership", "contents", "quota"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 1.5),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf),
    ],
)
def test_a_control_groups_quota_limits_the_cores(
    tmp_path, monkeypatch, membership, contents, quota
):
    for name, text in (contents | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.group_cores(tmp_path, tmp_path / "self") == quota
    monkeypatch.setattr(threads, "group_cores", lambda: 0.5)
    assert threads.cores() == 1


@pytest.fixture
def program(monkeypatch):
    """Sixteen lanes of 64 kB in one vmap, as on a GPU."""
    monkeypatch.setattr(devices, "_mesh", lambda: Mesh(np.array(jax.devices()[:1]), ("lanes",)))
    lane = shapes(np.zeros(2**14, "float32"))
    return devices.Program(
        lambda _: lambda x, shared: (jnp.cumsum(x[0]), ()), None, (lane,), (), 16, 16
    )


LANES = np.ones((16, 2**14), "float32") * np.arange(16, dtype="float32")[:, None]


def summed(program):
    return program.carrying((), LANES, np.arange(16), ())[0].fetch()


def test_a_batch_is_sized_by_the_compiled_program(program, monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda: 2**21)
    np.testing.assert_allclose(summed(program), LANES.cumsum(axis=1))
    compiled = program._program(program._most).compiled.result()
    assert 2**18 < memory.program_memory(compiled) <= 2**20


@pytest.mark.parametrize("room", [5, 0])
def test_a_device_that_runs_out_gets_half_as_many(program, monkeypatch, room):
    call, tried = devices.Program._call, {}

    def limited(self, group, shared):
        tried[len(group[0])] = None
        if len(group[0]) > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, group, shared)

    monkeypatch.setattr(devices.Program, "_call", limited)
    if room:
        np.testing.assert_allclose(summed(program), LANES.cumsum(axis=1))
        assert list(tried) == [16, 8, 4]
    else:
        with refused("ran out of memory"):
            summed(program)
