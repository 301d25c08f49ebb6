import socket

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.model.integration import tiling
from tests.helpers import QUICK, finish, python

OPTIONS = QUICK | {"models": "mnp", "splits": 5, "draws": 20, "chains": 1}
SCRIPT = f"""
import sys, jax
if sys.argv[3:]:
    address, number = sys.argv[3:]
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
assert jax.device_count() == int(sys.argv[2])
import os, smnp_jax as smnp
from smnp_jax.samplers.running.devices import Program
call, calls = Program._call, []
def failing(self, *given):
    calls.append(self._most)
    if str(len(calls)) == os.getenv("RUNS_OUT_AT"):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    print(self._most)
    return call(self, *given)
Program._call = failing
data = smnp.datasets.load("simulated").take(slice(200))
smnp.split_study(data, "log(price)", checkpoint=sys.argv[1] + ".run", **{OPTIONS}).save(sys.argv[1])
"""


@pytest.fixture(scope="module")
def alone(small):
    return smnp.split_study(small, "log(price)", **OPTIONS).estimates


@pytest.mark.long
def test_three_devices_give_the_result_of_one(alone, tmp_path):
    finish(python("-c", SCRIPT, tmp_path / "study", 3, JAX_NUM_CPU_DEVICES="3"))
    np.testing.assert_allclose(smnp.load_study(tmp_path / "study").estimates, alone, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("failure", ["", "2"], ids=["with room", "if one runs out of memory"])
def test_two_processes_give_the_result_of_one(alone, tmp_path, failure):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    processes = [
        python(
            "-c", SCRIPT, tmp_path / f"study{i}", 2, address, i, RUNS_OUT_AT=failure * i, **direct
        )
        for i in range(2)
    ]
    try:
        for index, process in enumerate(processes):
            sizes = [x for x in finish(process)[0].split("\n") if x.isdigit()]
            assert (sizes[0], sizes[-1]) == ("3", "1" if failure else "3")
            np.testing.assert_allclose(
                smnp.load_study(tmp_path / f"study{index}").estimates, alone, atol=1e-4
            )
    finally:
        for process in processes:
            process.kill()
    assert [path.name for path in tmp_path.glob("*.run")] == ["study0.run"]


@pytest.mark.long
def test_a_cached_program_gives_the_same_result_and_a_damaged_one_is_rebuilt(alone, tmp_path):
    def run():
        finish(python("-c", SCRIPT, tmp_path / "study", 1, JAX_COMPILATION_CACHE_DIR=str(tmp_path)))
        (tmp_path / "study.run").unlink()
        assert smnp.load_study(tmp_path / "study").estimates.equals(alone)
        return {path: path.stat().st_ino for path in tmp_path.glob("smnp-*")}

    first = run()
    damaged, sound, *_ = first
    damaged.write_bytes(b"half")
    second = run()
    assert second[sound] == first[sound]  # the same file, so it was not compiled again
    assert damaged.stat().st_size > 1000


def test_a_gpu_takes_a_whole_tile_at_once_and_its_scratch_is_not_the_hosts(rich, monkeypatch):
    def doubled():
        function = jax.jit(lambda x: tiling.each_of_first(np.int32(3), lambda y: 2 * y, x))
        return function(np.arange(3.0)), "while" in function.lower(np.arange(3.0)).as_text()

    on_cpu, needed = doubled(), rich._settings.bytes_needed(10**7, 10)
    monkeypatch.setattr(tiling, "on_cpu", lambda: False)
    np.testing.assert_array_equal(doubled()[0], on_cpu[0])
    assert (on_cpu[1], doubled()[1]) == (True, False)
    assert tiling.tile_width(400) > 10**5
    assert rich._settings.bytes_needed(10**7, 10) < 0.4 * needed
