"""`--resume` skips the tests that have passed on this very code, and prints each one's time."""

import hashlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
KEY = "smnp/passed"


def code():
    sources = sorted([*ROOT.glob("smnp_jax/**/*.py"), *ROOT.glob("tests/**/*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class Resuming:
    def __init__(self, config):
        self.config, self.code = config, code()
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
