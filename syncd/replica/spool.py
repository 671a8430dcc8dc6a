"""A list that may be longer than memory should hold."""

import tempfile
from collections.abc import Iterator
from typing import IO, Generic, TypeVar

import msgspec

from syncd.storage import Transient

T = TypeVar("T")

PAGE = 2048


class Spool(Generic[T]):
    """Written once, then read once, a page at a time. All but the last page go to an unnamed file."""

    def __init__(self, kind: type[T]) -> None:
        self._kind = kind
        self._page: list[T] = []
        self._lengths: list[int] = []
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return PAGE * len(self._lengths) + len(self._page)

    def append(self, item: T) -> None:
        self._page.append(item)
        if len(self._page) == PAGE:
            try:
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._lengths.append(self._file.write(msgspec.msgpack.encode(self._page)))
                self._file.flush()
            except OSError as error:
                raise Transient(f"cannot write a temporary file: {error.strerror}") from error
            self._page = []

    def pages(self) -> Iterator[list[T]]:
        if self._file:
            with self._file as file:
                file.seek(0)
                for length in self._lengths:
                    page = msgspec.msgpack.decode(file.read(length))
                    yield [msgspec.convert(item, self._kind) for item in page]
        if self._page:
            yield self._page
