"""Compressing literals: how hard, and in how much memory."""

import sys

from syncd.strings.party import ProtocolError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_WINDOW_LOG = 23
_MIN_PREFIX = 8  # zstd refuses a shorter one

_BY_VOLUME = ((384 << 10, 19), (1536 << 10, 16), (6 << 20, 9))
"""The level for up to so many bytes of literals and context. Each costs some 0.3 s of CPU at most."""
_BY_RATE = ((250e6, None), (120e6, -3), (40e6, 1), (4e6, 3), (1e6, 6), (0, 9))
"""The level for a link of at least so many bytes a second, so that the compressor keeps ahead of it."""
_STEADY_LEVEL, _STEADY_BYTES = 3, 64 << 20


def choose_level(volume: int, sent: int, link_rate: float | None) -> int | None:
    """The zstd level after `sent` bytes of `volume`. None means no compression."""
    if link_rate == float("inf"):
        return None
    for most, small_volume_level in _BY_VOLUME:
        if volume <= most:
            return small_volume_level
    if link_rate is None:
        return _STEADY_LEVEL
    level = next((level for least, level in _BY_RATE if link_rate >= least), _STEADY_LEVEL)
    return max(level or 0, _STEADY_LEVEL) if sent < _STEADY_BYTES else level


def quick_size(data: bytes) -> int:
    """About what these bytes would cost to send."""
    return len(zstd.compress(data, options={zstd.CompressionParameter.window_log: 22, _LEVEL: 1}))


_LEVEL = zstd.CompressionParameter.compression_level


def _as_prefix(context: bytes) -> "tuple[zstd.ZstdDict, int] | None":
    return zstd.ZstdDict(context, is_raw=True).as_prefix if len(context) >= _MIN_PREFIX else None


class Compressor:
    """One zstd frame of at most about `volume` bytes. It is flushed after each piece and never closed."""

    def __init__(self, level: int, context: bytes, volume: int) -> None:
        self.level = level
        parameter = zstd.CompressionParameter
        size_log = min(max((len(context) + volume).bit_length(), 10), 22)
        options: dict[int, int] = {_LEVEL: level, parameter.window_log: size_log}
        if level > _STEADY_LEVEL:
            # Left alone, zstd sizes its tables for an endless stream: 80 MB to clear at level 19.
            options |= {parameter.hash_log: min(size_log, 20), parameter.chain_log: min(size_log + 1, 21)}
        self._zstd = zstd.ZstdCompressor(options=options, zstd_dict=_as_prefix(context))

    def compress(self, data: bytes) -> bytes:
        return self._zstd.compress(data, zstd.ZstdCompressor.FLUSH_BLOCK)


class Decompressor:
    def __init__(self, context: bytes) -> None:
        options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: MAX_WINDOW_LOG}
        self._zstd = zstd.ZstdDecompressor(_as_prefix(context), options)

    def decompress(self, payload: bytes, size: int) -> bytes:
        try:
            data = self._zstd.decompress(payload, size + 1)
        except (zstd.ZstdError, EOFError) as error:
            raise ProtocolError(f"literals cannot be decompressed: {error}") from None
        if len(data) != size or self._zstd.eof:
            raise ProtocolError(f"a piece of literals does not decompress to its {size} bytes")
        return data
