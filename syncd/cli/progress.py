"""The progress bar of `sync`. A pass that is over before there is anything to show never imports rich."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from syncd.node.reports import Transfer

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


class Bar:
    """One line for each transfer, on standard error, gone when the pass ends."""

    def __init__(self) -> None:
        self._progress: Progress | None = None
        self._tasks: dict[tuple[str, float], TaskID] = {}

    def show(self, transfers: list[Transfer]) -> None:
        if self._progress is None and not transfers:
            return
        progress = self._progress = self._progress or _started()
        present = {(_label(transfer), transfer.started): transfer for transfer in transfers}
        for ended in self._tasks.keys() - present.keys():
            progress.remove_task(self._tasks.pop(ended))
        for key, transfer in present.items():
            files = f"{transfer.files_done:,}/{transfer.files_total:,} files"
            done, total = transfer.bytes_done, transfer.bytes_total
            if key not in self._tasks:
                self._tasks[key] = progress.add_task(key[0], total=total, completed=done, files=files)
            progress.update(self._tasks[key], completed=done, total=total, files=files)
        progress.refresh()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """For lines to be written to the same terminal. The next `show` draws it again, below them."""
        if self._progress and sys.stdout.isatty():
            self._set_visible(self._progress, False)
            self._progress.refresh()
            sys.stderr.write("\r")
            yield
            self._set_visible(self._progress, True)
        else:
            yield

    def close(self) -> None:
        if self._progress:
            self._progress.stop()

    def _set_visible(self, progress: "Progress", visible: bool) -> None:
        for task in self._tasks.values():
            progress.update(task, visible=visible)


def _label(transfer: Transfer) -> str:
    return f"{transfer.folder} {'from' if transfer.direction == 'in' else 'to'} {transfer.partner}"


def _started() -> "Progress":
    from rich import progress as columns
    from rich.console import Console
    from rich.table import Column

    overflow = Column(no_wrap=True, max_width=24, overflow="crop")
    progress = columns.Progress(
        columns.TextColumn("{task.description}", markup=False, table_column=overflow),
        columns.BarColumn(bar_width=None),
        columns.TextColumn("{task.fields[files]}"),
        columns.DownloadColumn(binary_units=True),
        columns.TransferSpeedColumn(),
        columns.TimeRemainingColumn(compact=True),
        console=Console(file=sys.stderr),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    progress.start()
    return progress
