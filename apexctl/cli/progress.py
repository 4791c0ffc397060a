"""Showing progress: a bar on a terminal, and a line now and then in a log."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Group, RenderableType
from rich.progress import BarColumn, Progress, SpinnerColumn, Task, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from apexctl.cli.terminal import console, remark, visible, wrapped
from apexctl.progress import Advance, Reporter, duration

_FIRST_LINE_SECONDS, _LINE_SECONDS = 4, 20


class _Bars(Progress):
    """Each task's detail goes on a line of its own, so that the bar keeps its room in a narrow window."""

    def get_renderables(self) -> Iterator[RenderableType]:
        for task in self.tasks:
            detail = [Text(f"  {task.fields['detail']}", "dim")] if task.fields["detail"] else []
            yield Group(self.make_tasks_table([task]), *detail)


def _line(task: Task) -> str:
    detail = f" ({task.fields['detail']})" if task.fields["detail"] else ""
    if not task.total or not task.completed:
        return f"{task.description}...{detail}"
    left = (task.elapsed or 0) * (task.total - task.completed) / task.completed
    return f"{task.description}: {task.percentage:.0f}%, about {duration(max(0, left))} left{detail}"


class TerminalReporter(Reporter):
    def __init__(self, *, bars: bool = True) -> None:
        self._live = bars and sys.stderr.isatty()
        self._said: set[str] = set()
        self._bars = _Bars(
            SpinnerColumn("line"),
            TextColumn("{task.description}", markup=False),
            BarColumn(30),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=console(sys.stderr),
            transient=True,
            redirect_stdout=False,
            speed_estimate_period=300,
            refresh_per_second=4,
        )

    def note(self, message: str) -> None:
        self._once(message, "")

    def warn(self, message: str) -> None:
        self._once(f"Warning: {message}", "yellow")

    def _once(self, message: str, style: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._bars.console.print(Text(wrapped(visible(message), sys.stderr), style), soft_wrap=True)

    @contextmanager
    def task(self, title: str, total: float | None = None) -> Iterator[Advance]:
        bars, finished = self._bars, threading.Event()
        identifier = bars.add_task(visible(title), total=total, detail="")

        def advance(amount: float = 1, detail: str = "") -> None:
            bars.update(identifier, advance=amount, detail=visible(detail))

        if self._live:
            bars.start()
        else:
            threading.Thread(target=self._write_lines, args=(bars.tasks[-1], finished), daemon=True).start()
        try:
            yield advance
        finally:
            finished.set()
            bars.remove_task(identifier)
            if self._live and not bars.tasks:
                bars.stop()

    def _write_lines(self, task: Task, finished: threading.Event) -> None:
        pause = _FIRST_LINE_SECONDS
        while not finished.wait(pause):
            if task.total or self._bars.tasks[-1:] == [task]:
                remark(_line(task))
            pause = _LINE_SECONDS
