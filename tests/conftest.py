import importlib
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import smnp_jax as smnp
from tests import helpers, resuming

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--resume", action="store_true", help=resuming.__doc__)


def pytest_configure(config):
    if config.getoption("resume"):
        config.pluginmanager.register(resuming.Resuming(config))
    # ArviZ writes a file on the day's first import, and two workers would race for it.
    if "PYTEST_XDIST_WORKER" not in os.environ:
        importlib.import_module("arviz")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Let workers and subprocesses share what they compile."""
    root = tmp_path_factory.getbasetemp()
    folder = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).mkdir(mode=0o700, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(scope="module", autouse=True)
def room_for_programs(request):
    """Each program takes some of the 65,530 memory maps that Linux allows one process."""
    yield
    if any(x.get_closest_marker("long") for x in request.session.items):
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def small():
    return smnp.datasets.load("simulated").take(slice(200))


@pytest.fixture(scope="session")
def rich():
    """A fit with every kind of variable, and with draws scattered about known parameters."""
    return helpers.rich_fit("smnp")


@pytest.fixture(scope="session")
def rich_mnp():
    return helpers.rich_fit("mnp")


@pytest.fixture
def as_gpu(monkeypatch):
    """Return a call after which everything is laid out as for a GPU, and runs on what is here."""

    def pretend():
        jax.clear_caches()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    yield pretend
    jax.clear_caches()
