"""The two parties of a transfer."""

import sys
from collections.abc import Callable, Sequence

from syncd.delta.ports import Content, Method, Outcome, Unreadable, Wanted
from syncd.delta.tuning import Tuning
from syncd.strings.party import Party, ProtocolError, listen

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_DEFAULT = Tuning()


def receive(files: Sequence[Wanted], *, seed: int, tuning: Tuning = _DEFAULT) -> Party[list[Outcome]]:
    """Rebuild each file into its sink. Speaks first."""
    yield b"\0"
    outcomes = []
    for file in files:
        left, cost = file.size, 0
        while (message := (yield from listen())) not in (b"\0", b"\1"):
            size = min(left, tuning.piece_bytes)
            try:
                data = zstd.ZstdDecompressor().decompress(message, size + 1)
            except zstd.ZstdError as error:
                raise ProtocolError(f"bad compressed data: {error}") from None
            if not size or len(data) != size:
                raise ProtocolError("a piece has the wrong size")
            file.sink.write(data)
            left, cost = left - size, cost + len(message)
        outcomes.append(Outcome(message == b"\1" and not left, (Method.WHOLE,), cost))
    yield from listen()
    return outcomes


def send(
    files: Sequence[Content | None],
    *,
    seed: int,
    link_rate: Callable[[], float | None],
    tuning: Tuning = _DEFAULT,
) -> Party[list[Outcome]]:
    """Give the receiver what it lacks of each file. Speaks last."""
    yield from listen()
    outcomes = []
    for file in files:
        complete, cost = file is not None, 0
        try:
            for at in range(0, file.size, tuning.piece_bytes) if file else ():
                assert file
                message = zstd.compress(file.read(at, min(tuning.piece_bytes, file.size - at)))
                cost += len(message)
                yield message
        except Unreadable:
            complete = False
        yield bytes([complete])
        outcomes.append(Outcome(complete, (Method.WHOLE,), cost))
    yield b"\0"
    return outcomes
