"""Progress on stderr: bars on a terminal, and elsewhere a line now and then."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import click

from equivar.progress import listening

_PATIENCE_S = 2.0
"""Ambient work that ends sooner is never shown, and no time left is guessed from less."""
_LINE_EVERY_S = 5.0
"""Shows that the work goes on, without flooding a log."""
_LINE_EVERY_SHARE = 0.1
"""Of the time that a stage has taken, so that an hour's work leaves about fifty lines."""
_TICK_S = 0.25
"""Often enough that no second is skipped on the clock shown."""


@dataclass
class Stage:
    name: str
    started_s: float
    done_at_start: int
    done: int
    total: int
    reported_s: float
    shown: bool = False

    @property
    def finished(self) -> bool:
        return self.done >= self.total

    def timing(self, now_s: float) -> str:
        """The time left at the pace so far, or the time taken where that cannot be told."""
        taken_s, made = now_s - self.started_s, self.done - self.done_at_start
        if self.finished:
            return _duration(self.reported_s - self.started_s)
        if made > 0 and taken_s >= _PATIENCE_S:
            return f"about {_duration(taken_s * (self.total - self.done) / made)} left"
        return f"{_duration(taken_s)} so far"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class _Lines:
    def __init__(self) -> None:
        self._announced: set[str] = set()
        self._printed_s = 0.0

    def draw(self, stages: list[Stage], now_s: float) -> None:
        """Show these stages, of which the last has reported most recently."""
        for stage in stages:
            if stage.name not in self._announced:
                self._announced.add(stage.name)
                self._print(f"{stage.name} ...", now_s)
        if running := [stage for stage in stages if not stage.finished]:
            stage = running[-1]
            pause_s = max(_LINE_EVERY_S, _LINE_EVERY_SHARE * (now_s - stage.started_s))
            if now_s - self._printed_s >= pause_s:
                share = f"{100 * stage.done // stage.total} %, " if stage.done else ""
                self._print(f"{stage.name}: {share}{stage.timing(now_s)}", now_s)

    def close(self) -> None:
        pass

    def _print(self, line: str, now_s: float) -> None:
        self._printed_s = now_s
        click.echo(line, err=True)


class _Bars:
    def __init__(self) -> None:
        import rich.progress as bars
        from rich.console import Console

        self._bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TextColumn("{task.fields[timing]}"),
            console=Console(stderr=True),
            auto_refresh=False,
            redirect_stdout=False,
        )
        self._tasks: dict[str, bars.TaskID] = {}
        self._bars.start()

    def draw(self, stages: list[Stage], now_s: float) -> None:
        for stage in stages:
            if stage.name not in self._tasks:
                self._tasks[stage.name] = self._bars.add_task(stage.name, timing="")
            task, timing = self._tasks[stage.name], stage.timing(now_s)
            self._bars.update(task, completed=stage.done, total=stage.total, timing=timing)
        self._bars.refresh()

    def close(self) -> None:
        self._bars.stop()


class Display:
    """Any thread may report. `tick` keeps it moving while the work itself says nothing."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.RLock()
        self._stages: dict[str, Stage] = {}
        self._screen: _Lines | _Bars | None = None
        self._asked_for = False

    def report(self, stage: str, done: int, total: int) -> None:
        """The `Progress` of a command's own work, which is shown at once."""
        with self._lock:
            self._asked_for = True
            if not (noted := self._note(stage, done, total)).shown:
                noted.shown = True
                self.tick()

    def report_ambient(self, stage: str, done: int, total: int) -> None:
        with self._lock:
            self._note(stage, done, total)
            if not self._asked_for and all(each.finished for each in self._stages.values()):
                self.close()  # the command may print next

    def tick(self) -> None:
        with self._lock:
            now_s = self._clock()
            for stage in self._stages.values():
                stage.shown |= not stage.finished and now_s - stage.started_s >= _PATIENCE_S
            if shown := [stage for stage in self._stages.values() if stage.shown]:
                self._screen = self._screen or (_Bars() if sys.stderr.isatty() else _Lines())
                self._screen.draw(shown, now_s)

    def close(self) -> None:
        with self._lock:
            if self._screen:
                self.tick()
                self._screen.close()
            self._screen = None
            for stage in self._stages.values():
                stage.shown = False

    def _note(self, name: str, done: int, total: int) -> Stage:
        now_s, stage = self._clock(), self._stages.pop(name, None)
        if stage is None or done < min(stage.done, total):
            stage = Stage(name, now_s, done, done, total, now_s, bool(stage and stage.shown))
        elif stage.finished:  # taken up again: the pause was other work
            stage.started_s += now_s - stage.reported_s
        stage.done, stage.total, stage.reported_s = done, total, now_s
        self._stages[name] = stage
        return stage


@contextmanager
def displayed() -> Iterator[Display]:
    """A display that ticks by itself, and shows the library's ambient progress."""
    display, ended = Display(), threading.Event()

    def keep_ticking() -> None:
        while not ended.wait(_TICK_S):
            display.tick()

    ticker = threading.Thread(target=keep_ticking, name="progress", daemon=True)
    ticker.start()
    try:
        with listening(display.report_ambient):
            yield display
    finally:
        ended.set()
        ticker.join()
        display.close()
