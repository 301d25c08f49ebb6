import os
import stat
from pathlib import Path

import jax
import numpy as np
import pytest

from smnp_jax import cache_folder, source
from smnp_jax.samplers.running import cache
from smnp_jax.samplers.running.compilation import compile_tuned


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SMNP_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


def keep(name):
    # A constant of its own keeps the program out of JAX's cache, from which none can be stored.
    salt = float(np.frombuffer(os.urandom(2), "uint16")[0])
    compiled = compile_tuned(
        jax.jit(lambda x: jax.numpy.where(x < -salt, 0, x + 1)).lower(np.float32(0))
    )
    cache.store(path := cache.entry((name,)), compiled)
    return path


def fetch(path):
    return cache.fetch(path, jax.devices()[:1])


def test_programs_are_private_and_none_is_loaded_from_where_others_can_write(folder):
    path = keep("a")
    assert fetch(path)(np.float32(1)) == 2
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, path)] == [0o700, 0o600]
    for place, mode in ((path, 0o666), (folder, 0o770), (folder.parent, 0o777)):
        before = place.stat().st_mode
        place.chmod(mode)
        assert fetch(cache.entry(("a",))) is None
        place.chmod(before)


def test_one_changed_byte_is_a_miss(folder):
    content = bytearray((path := keep("a")).read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert fetch(path) is None


def test_the_cap_drops_the_longest_unused_and_the_cache_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("SMNP_CACHE_MIB", "1")
    old = keep("old")
    old.write_bytes(bytes(2**20))
    os.utime(old, (0, 0))
    assert [keep("new")] == cache_folder.entries(folder)
    monkeypatch.setenv("SMNP_CACHE", "off")
    assert cache.entry(("new",)) is None


def test_nothing_is_kept_or_fetched_once_the_source_has_changed_under_a_process(
    folder, monkeypatch
):
    assert cache.entry(("a",)) is not None
    monkeypatch.setattr(source, "fingerprint", lambda: "upgraded")
    assert cache.entry(("a",)) is None


def test_on_windows_only_a_folder_in_the_users_profile_is_trusted(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "profile")
    for folder, trusted in {"profile/cache": True, "public": False, "profile/../up": False}.items():
        monkeypatch.setenv("SMNP_CACHE_DIR", str(tmp_path / folder))
        assert (cache_folder.usable() is not None) == trusted
