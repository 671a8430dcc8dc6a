import re

from hypothesis import given, settings
from hypothesis import strategies as st

from syncd.delta.layout import GAP, Layout

SIZE = 24


def stretches(flags):
    return [match.span() for match in re.finditer(b"\1+", bytes(flags))]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.lists(st.sampled_from([None, GAP, 0, 0, 5]), min_size=SIZE, max_size=SIZE), max_size=4))
def test_a_layout_is_a_shift_for_every_byte(changes):
    layout, shifts = Layout(SIZE), [GAP] * SIZE
    for change in changes:
        filled = [(at, at + 1, new) for at, new in enumerate(change) if shifts[at] == GAP and new in (0, 5)]
        reopened = stretches(new == GAP != old for old, new in zip(shifts, change, strict=True))
        assert layout.fill(filled) == len(filled)
        layout.reopen(reopened)
        for start, stop, shift in filled + [(*span, GAP) for span in reopened]:
            shifts[start:stop] = [shift] * (stop - start)
    assert [shift for start, stop, shift in layout.pieces(0, SIZE) for _ in range(start, stop)] == shifts
    assert layout.gaps() == stretches(shift == GAP for shift in shifts)
    assert (layout.missing, layout.gap_count) == (shifts.count(GAP), len(layout.gaps()))
    used = {at + shift for at, shift in enumerate(shifts)}
    assert list(layout.unused(20)) == stretches(at not in used for at in range(20))
