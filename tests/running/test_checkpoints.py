import errno
import json
import signal
import time

import numpy as np
import pytest
import xarray as xr

import smnp_jax as smnp
from smnp_jax.samplers.running import checkpoint
from smnp_jax.samplers.running.runner import Runner
from tests.helpers import QUICK, finish, interrupt_after, python, refused

LONG = QUICK | {"model": "mnp", "draws": 1500, "thin": 100}
SCRIPT = f"""
import sys, smnp_jax as smnp
data = smnp.datasets.load("simulated").take(slice(200))
smnp.fit(data, "log(price)", checkpoint=sys.argv[1], **{LONG})
"""


@pytest.fixture
def steps(monkeypatch):
    """Record the first step, the number of steps and the posteriors of every chunk that is run."""
    made, advance = [], Runner._steps

    def counted(self, problems, run, count, thin):
        made.append((run.step, count * thin, int(run.going.sum())))
        return advance(self, problems, run, count, thin)

    monkeypatch.setattr(Runner, "_steps", counted)
    return made


def work(steps):
    total = sum(count * posteriors for _, count, posteriors in steps)
    steps.clear()
    return total


@pytest.mark.long
def test_a_killed_fit_resumes_where_it_was_to_the_unbroken_result(small, tmp_path, steps):
    process = python("-c", SCRIPT, path := tmp_path / "run")
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)
    time.sleep(0.5)
    process.kill()
    finish(process, -signal.SIGKILL)
    with np.load(path) as saved:
        done = int(saved["run.step"])
    resumed = smnp.fit(small, "log(price)", checkpoint=path, **LONG)
    assert steps[0][0] == done > 0
    assert work(steps) == LONG["warmup"] + LONG["draws"] * LONG["thin"] - done
    xr.testing.assert_identical(resumed.posterior, smnp.fit(small, "log(price)", **LONG).posterior)


def test_ctrl_c_keeps_the_draws(small, monkeypatch):
    whole = smnp.fit(small, "log(price)", "mnp", draws=600, **QUICK)
    interrupt_after(monkeypatch, 3)
    with pytest.warns(smnp.ConvergenceWarning, match="Interrupted"):
        part = smnp.fit(small, "log(price)", "mnp", draws=600, **QUICK)
    kept = part.posterior.sizes["draw"]
    assert 0 < kept < 600
    xr.testing.assert_identical(part.extend(600 - kept, progress=False).posterior, whole.posterior)


def test_an_interrupted_study_resumes_with_another_batch_size(small, tmp_path, monkeypatch, steps):
    def study(**options):
        return smnp.split_study(small, "log(price)", "mnp", 5, draws=30, **QUICK, **options)

    whole, everything = study(), work(steps)
    interrupt_after(monkeypatch, 8)
    with pytest.warns(smnp.ConvergenceWarning, match="Interrupted"):
        assert len(study(checkpoint=tmp_path / "run", batch_size=2).diagnostics) < 5
    before = work(steps)
    assert study(checkpoint=tmp_path / "run", batch_size=3).scores.equals(whole.scores)
    assert 0 < before == everything - work(steps)


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(small, tmp_path):
    options = QUICK | {"model": "mnp", "draws": 10, "checkpoint": (path := tmp_path / "run")}
    smnp.fit(small, "log(price)", **options)
    content = path.read_bytes()
    with refused("different seed"):
        smnp.fit(small, "log(price)", seed=1, **options)
    with refused("different data"):
        smnp.fit(small.take(slice(None, None, -1)), "log(price)", **options)
    assert path.read_bytes() == content
    path.write_bytes(content[:500])
    with refused("damaged"):
        smnp.fit(small, "log(price)", **options)
    with path.open("wb") as file:
        np.savez(file, header=json.dumps({"format": "smnp-jax checkpoint", "version": 99}))
    with refused("newer", "Upgrade"):
        smnp.fit(small, "log(price)", **options)


def test_a_full_disk_leaves_the_last_good_file(tmp_path, monkeypatch):
    store = checkpoint.Checkpoint(tmp_path / "run", {})
    store.write(lambda: {"x": np.ones(3)})

    def fail(file, **_):
        file.write(b"half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.warns(RuntimeWarning, match="No space left"):
        store.write(lambda: {"x": np.zeros(3)}, now=True)
    assert store.read()["x"].all()
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
