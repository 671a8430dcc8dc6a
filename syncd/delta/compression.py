"""Compressing literals: how hard, and in how much memory."""

import sys

from syncd.strings.party import ProtocolError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_WINDOW_LOG = 23
_MIN_PREFIX = 8  # zstd refuses a shorter one

_Parameter = zstd.CompressionParameter

STEADY_LEVEL, _STEADY_BYTES = 3, 64 << 20
_BY_RATE = ((200e6, None), (40e6, 1), (4e6, STEADY_LEVEL), (1e6, 6), (0, 9))
"""The level for a link of at least so many bytes a second, so that the compressor keeps ahead of it."""
_SHORT_MATCHES: dict[int, dict[int, int]] = {
    9: {_Parameter.min_match: 4, _Parameter.search_log: 6},
    18: {_Parameter.min_match: 3, _Parameter.search_log: 2, _Parameter.target_length: 32},
}
"""Gaps are short, and so are their matches. Set like this, 18 is within 6% of 19 and thrice as fast."""


def choose_level(literals: int, context: int, sent: int, link_rate: float | None) -> int | None:
    """The zstd level for a group with so many bytes of each kind, after `sent` bytes. None sends them raw."""
    if link_rate == float("inf"):
        return None
    if literals + context <= 128 << 10:
        return 19
    if literals + context <= 1 << 20:
        return 18
    if literals + context <= 8 << 20 and context >= literals // 4:
        return 9
    if link_rate is None:
        return STEADY_LEVEL
    level = next((level for least, level in _BY_RATE if link_rate >= least), STEADY_LEVEL)
    return max(level or 0, STEADY_LEVEL) if sent < _STEADY_BYTES else level


def quick_size(data: bytes) -> int:
    """About what these bytes would cost to send."""
    return len(zstd.compress(data, STEADY_LEVEL))


def _as_prefix(context: bytes) -> "tuple[zstd.ZstdDict, int] | None":
    return zstd.ZstdDict(context, is_raw=True).as_prefix if len(context) >= _MIN_PREFIX else None


class Compressor:
    """One zstd frame of at most about `volume` bytes. It is flushed after each piece and never closed."""

    def __init__(self, level: int, context: bytes, volume: int) -> None:
        self.level = level
        size_log = min(max((len(context) + volume).bit_length(), 10), 22)
        options: dict[int, int] = {_Parameter.compression_level: level, _Parameter.window_log: size_log}
        if level > STEADY_LEVEL:
            # Left alone, zstd sizes its tables for an endless stream: 80 MB to clear at level 19.
            options |= {_Parameter.hash_log: min(size_log, 20), _Parameter.chain_log: min(size_log + 1, 21)}
            options |= _SHORT_MATCHES.get(level, {})
        self._zstd = zstd.ZstdCompressor(options=options, zstd_dict=_as_prefix(context))

    def compress(self, data: bytes) -> bytes:
        return self._zstd.compress(data, zstd.ZstdCompressor.FLUSH_BLOCK)


class Decompressor:
    def __init__(self, context: bytes) -> None:
        options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: MAX_WINDOW_LOG}
        self._zstd = zstd.ZstdDecompressor(_as_prefix(context), options)

    def decompress(self, payload: memoryview, size: int) -> bytes:
        try:
            data = self._zstd.decompress(payload, size + 1)
        except (zstd.ZstdError, EOFError) as error:
            raise ProtocolError(f"literals cannot be decompressed: {error}") from None
        if len(data) != size or self._zstd.eof:
            raise ProtocolError(f"a piece of literals does not decompress to its {size} bytes")
        return data
