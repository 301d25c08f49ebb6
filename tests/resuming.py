"""`--resume` skips the tests that have passed on these very files, libraries and settings."""

import hashlib
import os
import platform
from importlib import metadata
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
KEY = "smnp/passed"
READ = "smnp_jax/**/*", "tests/**/*", "docs/**/*", "*.md", "pyproject.toml"
SETTINGS = "SMNP_", "JAX_", "XLA_"


def state(root=ROOT):
    """Return a fingerprint of all that can change a test's outcome."""
    paths = sorted(x for pattern in READ for x in root.glob(pattern) if x.is_file())
    summed = hashlib.sha256()
    for path in (x for x in paths if "__pycache__" not in x.parts):
        summed.update(
            f"{path.relative_to(root)} {path.stat().st_size}".encode() + path.read_bytes()
        )
    libraries = sorted(f"{x.name} {x.version}" for x in metadata.distributions())
    settings = sorted((x, y) for x, y in os.environ.items() if x.startswith(SETTINGS))
    summed.update(
        repr([libraries, settings, platform.python_version(), platform.platform()]).encode()
    )
    return summed.hexdigest()


class Resuming:
    def __init__(self, config):
        self.config, self.code = config, state()
        self.passed = config.cache.get(KEY, {}).get(self.code, {})

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        for item in items:
            if item.nodeid in self.passed:
                item.add_marker(
                    pytest.mark.skip(f"passed before in {self.passed[item.nodeid]:.0f} s")
                )

    def pytest_report_teststatus(self, report):
        if report.when == "call" and report.passed:
            return "passed", ".", f"PASSED in {report.duration:.0f} s"
        return None

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            self.passed[report.nodeid] = report.duration
            self.config.cache.set(KEY, {self.code: self.passed})
