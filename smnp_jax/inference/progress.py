"""The progress bar, on standard error."""

import math
import sys
import time
from types import TracebackType
from typing import Self

import jax
from rich import progress
from rich.console import Console

_LOG_SECONDS = 15.0


class Progress:
    """A bar in a terminal or notebook, and an occasional line in a log."""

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
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def show(self, phase: str, fraction: float, detail: str = "") -> None:
        text = f"{phase} {detail}".strip()
        self._bar.update(self._task, description=text, completed=100 * min(fraction, 1))
        due = phase != self._phase or time.monotonic() > self._logged + _LOG_SECONDS
        if self._shown and self._bar.disable and due:
            print(text, file=sys.stderr, flush=True)
            self._logged, self._phase = time.monotonic(), phase
