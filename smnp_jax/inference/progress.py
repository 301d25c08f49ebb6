"""Progress: a bar in a terminal, a line in a notebook, and occasional lines in a log."""

import importlib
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

_LOG_SECONDS, _REDRAW_SECONDS = 15.0, 0.5
_PATIENCE = 3.0  # seconds that an analysis may take in silence
Item = TypeVar("Item")
Result = TypeVar("Result")


class _Terminal:
    """A bar that is redrawn."""

    def __init__(self, console: Console) -> None:
        self._bar = progress.Progress(
            progress.BarColumn(20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console,
            refresh_per_second=2,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("")
        self._bar.start()

    def show(self, phase: str, fraction: float, text: str) -> None:
        self._bar.update(self._task, description=text, completed=100 * fraction)

    def close(self) -> None:
        self._bar.stop()


class _Notebook:
    """A line that is rewritten, and emptied at the end. It needs no widgets."""

    def __init__(self) -> None:
        display = importlib.import_module("IPython.display").display
        self._line, self._due = display({"text/plain": ""}, raw=True, display_id=True), 0.0

    def show(self, phase: str, fraction: float, text: str) -> None:
        if time.monotonic() > self._due:
            self._line.update({"text/plain": f"{fraction:4.0%} {text}"}, raw=True)
            self._due = time.monotonic() + _REDRAW_SECONDS

    def close(self) -> None:
        self._line.update({"text/plain": ""}, raw=True)


class _Log:
    """An occasional line."""

    def __init__(self) -> None:
        self._logged, self._phase = -math.inf, ""

    def show(self, phase: str, fraction: float, text: str) -> None:
        if phase != self._phase or time.monotonic() > self._logged + _LOG_SECONDS:
            print(text, file=sys.stderr, flush=True)
            self._logged, self._phase = time.monotonic(), phase

    def close(self) -> None:
        pass


def _display() -> _Terminal | _Notebook | _Log:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook()
    console = Console(stderr=True, force_jupyter=False)
    return _Terminal(console) if console.is_terminal else _Log()


class Progress:
    """Shows how far a task has come, in the way that suits where it runs."""

    open_count = 0  # within one of these, shown or not, lesser tasks keep quiet

    def __init__(self, shown: bool) -> None:
        self._shown = shown and jax.process_index() == 0
        self._display: _Terminal | _Notebook | _Log | None = None

    def __enter__(self) -> Self:
        Progress.open_count += 1
        self._display = _display() if self._shown else None
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        Progress.open_count -= 1
        if self._display is not None:
            self._display.close()

    def show(self, phase: str, fraction: float, detail: str = "") -> None:
        if self._display is not None:
            self._display.show(phase, min(fraction, 1), f"{phase} {detail}".strip())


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
