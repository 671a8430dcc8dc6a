"""What a search may spend on one file, so that it never costs much more than sending the file compressed."""

from collections.abc import Iterable

from syncd.delta.compression import quick_size
from syncd.delta.layout import Layout, Span
from syncd.delta.reading import Reader

_STRETCHES = 8
_SHARE_OF_SAVINGS = 0.7
_SHARE_OF_GAPS = 0.003


class Ledger:
    """The *worth* of bytes is what each would cost to send, compressed. Finding zeros is worth nothing."""

    def __init__(self, reader: Reader, layout: Layout, allowance: int) -> None:
        self._reader, self._layout, self._allowance = reader, layout, allowance
        self._gap_worth: float | None = None
        self._savings = 0.0
        self._missing_when_valued = layout.size

    def gap_worth(self) -> float:
        if self._gap_worth is None:
            sample = self._sample(self._layout.gaps(), self._layout.missing, 128 << 10)
            self._gap_worth = min(quick_size(sample) / max(len(sample), 1), 1)
        return self._gap_worth

    def savings(self) -> float:
        """What the matched bytes are worth, beyond what the compressor learns from the gaps anyway."""
        layout = self._layout
        if layout.missing != self._missing_when_valued:
            self._missing_when_valued, matched = layout.missing, layout.size - layout.missing
            gaps = self._sample(layout.gaps(), layout.missing, 8 << 10)
            sample = self._sample(layout.matched(), matched, 16 << 10)
            added = max(quick_size(gaps + sample) - quick_size(gaps), 0)
            self._savings = matched * added / max(len(sample), 1)
        return self._savings

    def affords(self, total: int, expected_bytes: float) -> bool:
        """Whether the search may cost `total` in all, given that it expects to find so many more bytes."""
        debt, layout = total - self._allowance, self._layout
        if debt <= _SHARE_OF_SAVINGS * self._savings:
            return True
        prospect = self.gap_worth() * (_SHARE_OF_SAVINGS * expected_bytes + _SHARE_OF_GAPS * layout.missing)
        return debt <= _SHARE_OF_SAVINGS * self.savings() + prospect

    def _sample(self, spans: Iterable[Span], total: int, stretch: int) -> bytes:
        """Evenly spaced stretches of the spans, which have `total` bytes."""
        period = max(total // _STRETCHES, stretch)
        sample, passed = [], 0
        for start, stop in spans:
            for begin in range(passed - passed % period, passed + stop - start, period):
                low, high = max(begin - passed, 0), min(begin + stretch - passed, stop - start)
                if low < high:
                    sample.append(self._reader.read(start + low, start + high))
            passed += stop - start
        return b"".join(sample)
