"""The party that has the new versions. It leads the search, and then sends what was not found."""

from collections.abc import Callable, Sequence

from syncd.delta import refine, slide
from syncd.delta.chunks import list_chunks
from syncd.delta.files import SMALLEST_SEARCH, File, HoldBudget, Offer, round_seed
from syncd.delta.layout import Layout, Piece
from syncd.delta.literals import LiteralSender
from syncd.delta.ports import Content, Method, Outcome, Unreadable
from syncd.delta.probes import DIGEST_BYTES, FAILURES_FIRST, Matches, Order, Probe, Room
from syncd.delta.reading import LastRead, Reader
from syncd.delta.sketch import NewSketch, Units, chunks_to_sketch
from syncd.delta.slices import new_slices
from syncd.delta.strategy import Round, Strategy
from syncd.delta.tuning import DEFAULT_TUNING, MAX_ROUND_TRIPS, Tuning
from syncd.delta.wire import Fields, Writer
from syncd.strings.party import Party, ProtocolError, listen


def send(
    files: Sequence[Content | None],
    *,
    seed: int,
    link_rate: Callable[[], float | None],
    tuning: Tuning = DEFAULT_TUNING,
    sent_before: int = 0,
) -> Party[list[Outcome]]:
    """Give the receiver what it lacks of each file. This party speaks last.

    `link_rate` gives the bytes a second that the link can carry: None while unknown, infinity in one process.
    `sent_before` is the size of the earlier batches of the same job.
    """
    outcomes: list[Outcome] = []
    literals = LiteralSender(link_rate, tuning, sent_before)
    while True:
        opening, left = Fields((yield from listen())), len(files) - len(outcomes)
        group = files[len(outcomes) :][: opening.number(min(left, 1), left, "the number of files")]
        states = yield from _send_group(group, opening, literals, seed, tuning)
        for file, state in zip(group, states, strict=True):
            if file is not None and state.postponed:
                yield from _send_slices(file, state, literals, seed, tuning)
        outcomes += [state.outcome() for state in states]
        if len(outcomes) == len(files):
            return outcomes


def _send_group(
    group: Sequence[Content | None], opening: Fields, literals: LiteralSender, seed: int, tuning: Tuning
) -> Party[list[File]]:
    last = LastRead()
    states = [File(0, None) if file is None else File(file.size, Reader(file, last)) for file in group]
    yield from _search(states, opening, seed, tuning)
    yield from literals.send([state for state in states if not state.postponed])
    for state in states:
        state.reader = None
    return states


def _send_slices(
    file: Content, state: File, literals: LiteralSender, seed: int, tuning: Tuning
) -> Party[None]:
    for part in new_slices(file, tuning):
        opening = Fields((yield from listen()))
        count = opening.number(0, state.alive, "the number of slices")
        moved = yield from _send_group([part] * count, opening, literals, seed, tuning)
        if not moved:
            state.alive = False
            return
        state.add_slice(moved[0])


def _search(files: list[File], fields: Fields, seed: int, tuning: Tuning) -> Party[None]:
    dropped = [index for index, file in enumerate(files) if file.reader is None]
    for index in dropped:
        files[index].alive = False
    searches = _read_offers(files, fields, round_seed(seed, 0), tuning)
    for round_number in range(1, MAX_ROUND_TRIPS + 1):
        lost = set(fields.indices(len(searches), "dropped file"))
        room = Room(
            sum(search.layout.gap_count for at, search in enumerate(searches) if at not in lost), tuning
        )
        for at, search in enumerate(searches):
            if at in lost:
                search.file.alive = False
            else:
                search.hear(fields)
        fields.end()
        asked = [search for at, search in enumerate(searches) if at not in lost and search.file.reader]
        strategies = [search.strategy for search in asked if search.strategy and search.file.alive]
        now = Round(room, round_seed(seed, round_number), strategies, MAX_ROUND_TRIPS - round_number)
        orders = [search.order(now) for search in asked]
        message = Writer()
        message.indices(sorted(dropped + [search.index for search in asked if not search.file.alive]))
        for search, order in zip(asked, orders, strict=True):
            if search.file.alive:
                message += order
                search.file.wire_bytes += len(order)
        yield bytes(message)
        dropped, searches = [], [search for search in asked if search.file.alive and not search.finished]
        if not searches:
            return
        fields = Fields((yield from listen()))


def _read_offers(files: list[File], fields: Fields, seed: int, tuning: Tuning) -> list["_Search"]:
    searches, budget, chunks = [], HoldBudget(tuning), 0
    for index in fields.indices(len(files), "file with a basis"):
        file, offer = files[index], Offer.read(fields)
        if file.alive:
            weight = chunks_to_sketch(file.size, offer.basis_size, tuning)
            chunks += weight
            file.held = budget.admits(file.size, offer.basis_size) if offer.held else False
            if file.size < SMALLEST_SEARCH or (file.held, bool(weight)) != (offer.held, offer.sketched):
                raise ProtocolError(f"the basis offered for file {index} does not fit its size")
            if chunks > max(tuning.group_chunks, weight):
                raise ProtocolError(f"a group has more than {tuning.group_chunks} chunks to sketch")
        searches.append(_Search(index, file, offer, seed, tuning))
    return searches


class _Search:
    """The search for one file's bytes in the receiver's basis."""

    def __init__(self, index: int, file: File, offer: Offer, seed: int, tuning: Tuning) -> None:
        self.index, self.file, self.finished = index, file, False
        self.layout = file.layout = Layout(file.size)
        self._offer, self._seed, self._tuning = offer, seed, tuning
        self.strategy: Strategy | None = None
        self._sketch: NewSketch | None = None
        self._checkpoints: slide.Checkpoints | None = None
        # What the next answer is about.
        self._cells = 0
        self._runs: list[Piece] | None = None
        self._probed: tuple[Probe, bytes] | None = None
        # What the next order starts with.
        self._failed: list[int] = []
        self._written_runs = Writer()

    def hear(self, fields: Fields) -> None:
        """Read this file's part of the receiver's message."""
        start = fields.position
        if self.strategy is None:
            self._open(fields)
        elif self._sketch:
            self._sketch.add(fields.take(self._cells * self._tuning.cell_bytes))
        else:
            runs, self._runs = self._runs, None
            refused = [runs[at][:2] for at in fields.indices(len(runs), "run")] if runs is not None else []
            self._check_matches(fields)
            self.strategy.lost_blocks = len(self._failed) * self._tuning.group_blocks
            if refused:
                self.layout.reopen(refused)
                self.strategy.start_over()
        self.file.wire_bytes += fields.position - start
        if self._sketch and self.strategy:
            self._advance_sketch(self._sketch, self.strategy)

    def _open(self, fields: Fields) -> None:
        opening = NewSketch.read_opening(fields, self._tuning) if self._offer.sketched else None
        if (reader := self.file.reader) is None:
            return
        self.strategy = Strategy(self.file, reader, self.layout, self._offer.basis_size, self._tuning)
        try:
            if self.file.held:
                reader.hold()
            if opening:
                units = Units(list_chunks(reader, reader.size), self._seed, self._tuning)
                self._sketch = NewSketch(units, opening)
        except Unreadable:
            self.file.alive = False

    def _advance_sketch(self, sketch: NewSketch, strategy: Strategy) -> None:
        self._cells = sketch.cells_to_request()
        if not self._cells:
            self._runs, self._sketch = sketch.write_runs(self._written_runs), None
            self.file.credit(Method.IBLT, self.layout.fill(self._runs))
            strategy.repetitive = sketch.has_overlong_unit(self.layout.gaps())

    def _check_matches(self, fields: Fields) -> None:
        if self._probed:
            (probe, digests), self._probed = self._probed, None
            matches = Matches.read(fields, probe, len(digests) // DIGEST_BYTES, self._tuning)
            width = self._tuning.group_check_bytes
            checks = matches.checks(digests, width)
            self._failed = [group for group, check in enumerate(checks) if fields.take(width) != check]
            self.file.credit(matches.method, matches.settle(self._failed, self.layout))

    def order(self, now: Round) -> Writer:
        """This file's part of the next message."""
        out = Writer()
        if self._sketch:
            out.append(Order.REQUEST_CELLS)
            out.number(self._cells)
        elif self.strategy and self.file.alive:
            try:
                self._order_probe(self.strategy, now, out)
            except Unreadable:
                self.file.alive = False
        return out

    def _order_probe(self, strategy: Strategy, now: Round, out: Writer) -> None:
        blocks = strategy.next_blocks(now)
        if self._runs is not None:
            out += bytes([Order.RUNS]) + self._written_runs
            self._written_runs = Writer()
        order = blocks.probe.order if blocks else Order.FINISH if self._runs is None else Order.WAIT
        self.finished = order == Order.FINISH
        if self.finished and strategy.wants_slices:
            order, self.file.postponed = Order.POSTPONE, True
        elif self.finished and strategy.matches_do_harm():
            order = Order.FINISH_WHOLE
            self.file.forget_matches()
        out.append(order + FAILURES_FIRST * bool(self._failed))
        if self._failed:
            out.indices(self._failed)
            self._failed = []
        if blocks and (reader := self.file.reader):
            now.room.take(blocks, self.layout)
            if order == Order.SLIDE:
                self._checkpoints = self._checkpoints or slide.Checkpoints(reader, self._seed)
                hashes, digests = slide.describe(blocks, self._checkpoints)
            else:
                self._checkpoints = None
                hashes, digests = refine.describe(blocks, reader)
            blocks.probe.write(out)
            out += hashes
            self._probed = blocks.probe, digests
