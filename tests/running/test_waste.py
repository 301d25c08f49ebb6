"""What a GPU would spend on padding and on copying, counted on whatever device is here."""

from collections import Counter
from dataclasses import replace

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.inference import diagnostics
from smnp_jax.inference.chains import diagnose
from smnp_jax.inference.options import Options
from smnp_jax.samplers.kinds import SAMPLERS
from smnp_jax.samplers.running import devices, memory, probing, resident, runner
from smnp_jax.samplers.running.run import Plan
from smnp_jax.studies.batches import study_settings


def spy(monkeypatch, owner, name, note):
    """`note` is given each call's result, and then its arguments."""
    function = getattr(owner, name)

    def noted(*given):
        note(result := function(*given), *given)
        return result

    monkeypatch.setattr(owner, name, noted)


@pytest.mark.long
def test_a_default_study_spends_under_a_fifth_of_its_steps_on_nothing(as_gpu, monkeypatch):
    """A search's evaluation counts as a whole step."""
    steps, data = Counter(), smnp.datasets.load("ketchup").take(slice(None, None, 60))

    def ran(_, program, group, shared):
        steps["run"] += len(group[0]) * int(shared[0].kept) * int(shared[0].thin)

    def used(moved, _, problems, run, count, thin):
        steps["used"] += len(moved[0].places[0]) * count * thin

    spy(monkeypatch, devices.Program, "_call", ran)
    spy(monkeypatch, runner.Runner, "_steps", used)
    spy(monkeypatch, probing.Prober, "__call__", lambda found, *_: steps.update(used=len(found)))
    as_gpu()
    study = smnp.split_study(data, "log(price)", "logit", progress=False, thin=1)
    draws = study.diagnostics["draws"]
    print(steps, draws.value_counts())
    assert len(draws) == 300
    assert draws.nunique() > 2  # so splits did finish at different times
    assert steps["used"] > 0.8 * steps["run"]


def test_splits_share_the_chains_that_fill_a_device(as_gpu, small):
    def chains(splits, **given):
        options = Options(**given)
        prepared = options.prepare(small, "log(price)")
        return study_settings(prepared, "mnp", options, splits)[0].chains

    assert [chains(x) for x in (1, 300)] == [4, 4]
    as_gpu()
    assert [chains(x) for x in (1, 2, 10, 300)] == [128, 64, 13, 4]
    assert chains(300, chains=7) == 7


def test_the_default_chains_fit_the_device_and_the_summary_says_so(as_gpu, monkeypatch, rich):
    as_gpu()
    monkeypatch.setattr(memory, "host_memory", lambda: 8 * 2**30)
    settings = replace(rich._settings, sampler=SAMPLERS["collapsed"]).with_usual_chains(10**6)
    assert settings.chains == 4
    assert settings.bytes_needed(10**6, 1000) < 2**30
    assert settings.with_usual_chains(10**4).chains == 128
    monkeypatch.setattr(memory, "device_memory", lambda: 2**29)
    assert 4 < (settings := rich._settings.with_usual_chains(10**4)).chains < 128
    assert f"{settings.chains} chains fit the device" in repr(
        replace(rich, _settings=settings).summary()
    )


@pytest.mark.long
@pytest.mark.parametrize("random", [None, "log(price)"])
def test_little_but_the_kept_draws_leaves_the_device(as_gpu, monkeypatch, small, random, tmp_path):
    moved, chunks = [], []
    spy(monkeypatch, resident, "to_host", lambda found, _: moved.append(found.nbytes))

    def size(tree):
        return sum(x.nbytes for x in jax.tree.leaves(tree))

    def warmed(after, self, problems, plan, before, steps):
        """Its statistics are each step's info, and at a round's end the households' sums."""
        each = sum(x.size * 8 for x in jax.tree.leaves(self.info_shapes)) * plan.chains
        sums = after.held.before.households and size(after.held.before.households.sums)
        chunks.append((sum(moved), each * (after.step - before.step) + (sums or 0)))
        moved.clear()

    def fetched(draws, *_):
        chunks.append((sum(moved), size(draws)))
        moved.clear()

    spy(monkeypatch, runner.Runner, "_warm_up", warmed)
    spy(monkeypatch, runner.RowReader, "draws", fetched)
    as_gpu()
    data = replace(small, panel=np.arange(len(small)) // 5)
    options = {"random": random, "chains": 16, "warmup": 40, "draws": 120, "progress": False}
    fit = smnp.fit(data, "log(price)", "logit", **options)
    print(max(x / y for x, y in chunks))
    assert all(0 < x <= 2 * y for x, y in chunks)
    # A run that is broken off gives the same draws, though its states came to the host.
    half = smnp.fit(data, "log(price)", "logit", **options | {"draws": 50})
    whole = half.extend(70, progress=False)
    np.testing.assert_array_equal(whole.posterior["beta"], fit.posterior["beta"])


@pytest.mark.parametrize("rho", [0.3, 0.5, 0.7, 0.9])
def test_many_short_chains_report_their_true_effective_size_when_they_first_pass(rho):
    random, ratios = np.random.default_rng(0), []
    plan = Plan(128, 0, 1, judge=print, first_check=10)
    for _ in range(40):
        draws, length = random.normal(size=(128, 200, 1)), 0
        for t in range(1, 200):
            draws[:, t] = rho * draws[:, t - 1] + (1 - rho**2) ** 0.5 * draws[:, t]
        while length := plan.next_stop(length):
            if (found := diagnostics.verdict(diagnose(draws[:, :length], 8))).passed:
                break
        lags = np.arange(1, length)
        ratios.append(found.ess_bulk * (1 + 2 * (1 - lags / length) @ rho**lags) / (128 * length))
    print(np.mean(ratios), np.quantile(ratios, [0.05, 0.95]))
    assert 0.8 < np.mean(ratios) < 1.1
