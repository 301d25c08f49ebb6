"""The progress bar, on standard error."""

import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from threading import Lock
from types import TracebackType
from typing import Self, TypeVar

import jax
from rich import progress
from rich.console import Console

_LOG_SECONDS = 15.0
_PATIENCE = 3.0  # seconds that an analysis may take in silence
Item = TypeVar("Item")
Result = TypeVar("Result")


class Progress:
    """A bar in a terminal or notebook, and an occasional line in a log."""

    open_count = 0  # within one of these, shown or not, lesser tasks keep quiet

    def __init__(self, shown: bool) -> None:
        self._shown = shown and jax.process_index() == 0
        self._logged, self._phase = -math.inf, ""
        # Jupyter shows a redrawn line of text without needing widgets.
        notebook = "ipykernel" in sys.modules
        console = Console(stderr=True, force_jupyter=False, force_terminal=notebook or None)
        self._bar = progress.Progress(
            progress.BarColumn(20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console,
            refresh_per_second=2,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not (self._shown and console.is_terminal),
        )
        self._task = self._bar.add_task("")

    def __enter__(self) -> Self:
        Progress.open_count += 1
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        Progress.open_count -= 1
        if not self._bar.disable:
            self._bar.stop()

    def show(self, phase: str, fraction: float, detail: str = "") -> None:
        text = f"{phase} {detail}".strip()
        self._bar.update(self._task, description=text, completed=100 * min(fraction, 1))
        due = phase != self._phase or time.monotonic() > self._logged + _LOG_SECONDS
        if self._shown and self._bar.disable and due:
            print(text, file=sys.stderr, flush=True)
            self._logged, self._phase = time.monotonic(), phase


class Waiting:
    """Counts some tasks, and shows a bar only once they have taken a while."""

    def __init__(self, phase: str, total: int) -> None:
        self._phase, self._total, self._done = phase, total, 0
        self._due, self._lock, self._bars = time.monotonic() + _PATIENCE, Lock(), ExitStack()
        self._bar: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self._bars.close()

    def advance(self) -> None:
        with self._lock:
            self._done += 1
            if (
                not Progress.open_count
                and time.monotonic() > self._due
                and self._done < self._total
            ):
                self._bar = self._bars.enter_context(Progress(not os.environ.get("SMNP_QUIET")))
            if self._bar is not None:
                self._bar.show(self._phase, self._done / self._total, f"{self._done}/{self._total}")

    def counted(self, task: Callable[[Item], Result]) -> Callable[[Item], Result]:
        def run(item: Item) -> Result:
            result = task(item)
            self.advance()
            return result

        return run
