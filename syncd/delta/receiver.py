"""The party that has old versions and wants the new ones. It answers; the sender decides."""

from collections.abc import Sequence

from syncd.delta import refine, slide
from syncd.delta.chunks import list_chunks
from syncd.delta.files import SMALLEST_SEARCH, File, HoldBudget, Offer, round_seed
from syncd.delta.layout import Layout, Span
from syncd.delta.literals import LiteralReceiver
from syncd.delta.ports import Method, Outcome, Unreadable, Wanted
from syncd.delta.probes import FAILURES_FIRST, Blocks, Matches, Order, Probe, Room
from syncd.delta.reading import LastRead, Reader
from syncd.delta.sketch import BasisSketch, Units, chunks_to_sketch
from syncd.delta.slices import basis_slices
from syncd.delta.tuning import DEFAULT_TUNING, MAX_ROUND_TRIPS, Tuning
from syncd.delta.wire import Fields, Writer
from syncd.strings.party import Party, ProtocolError, listen


def receive(files: Sequence[Wanted], *, seed: int, tuning: Tuning = DEFAULT_TUNING) -> Party[list[Outcome]]:
    """Rebuild each file into its sink. This party speaks first."""
    outcomes: list[Outcome] = []
    while True:
        group = _next_group(files[len(outcomes) :], tuning)
        states = yield from _receive_group(group, seed, tuning)
        for file, state in zip(group, states, strict=True):
            if state.postponed:
                yield from _receive_slices(file, state, seed, tuning)
        outcomes += [state.outcome() for state in states]
        if len(outcomes) == len(files):
            return outcomes


def _next_group(files: Sequence[Wanted], tuning: Tuning) -> Sequence[Wanted]:
    chunks = 0
    for count, file in enumerate(files):
        if file.basis is not None:
            chunks += chunks_to_sketch(file.size, file.basis.size, tuning)
            if count and chunks > tuning.group_chunks:
                return files[:count]
    return files


def _receive_group(group: Sequence[Wanted], seed: int, tuning: Tuning) -> Party[list[File]]:
    last = LastRead()
    states = [File(file.size, None if file.basis is None else Reader(file.basis, last)) for file in group]
    yield from _search(states, seed, tuning)
    due = [at for at, state in enumerate(states) if not state.postponed]
    yield from LiteralReceiver([states[at] for at in due], [group[at].sink for at in due], tuning).receive()
    for state in states:
        state.reader = None
    return states


def _receive_slices(file: Wanted, state: File, seed: int, tuning: Tuning) -> Party[None]:
    assert file.basis is not None and state.layout
    for size, basis in basis_slices(file.basis, state.layout, tuning):
        if not state.alive:
            yield from _receive_group([], seed, tuning)
            return
        (moved,) = yield from _receive_group([Wanted(size, basis, file.sink)], seed, tuning)
        if moved.postponed:
            raise ProtocolError("a slice cannot be postponed")
        state.add_slice(moved)


def _search(files: list[File], seed: int, tuning: Tuning) -> Party[None]:
    offers = [
        (index, _Search(file, file.reader, seed, tuning))
        for index, file in enumerate(files)
        if file.reader and min(file.size, file.reader.size) >= SMALLEST_SEARCH
    ]
    searches = [search for _, search in offers]
    opening, budget = Writer(), HoldBudget(tuning)
    opening.number(len(files))
    opening.indices(index for index, _ in offers)
    for search in searches:
        sizes = search.file.size, search.basis.size
        search.file.held = budget.admits(*sizes)
        Offer(search.basis.size, search.file.held, bool(chunks_to_sketch(*sizes, tuning))).write(opening)
    answers = [search.open() for search in searches]
    yield bytes(opening + _join_answers(searches, answers))
    for round_number in range(1, MAX_ROUND_TRIPS + 1):
        fields = Fields((yield from listen()))
        for index in fields.indices(len(files), "dropped file"):
            files[index].alive = False
        searches = [search for search in searches if search.file.alive]
        room, seed_now = (
            Room(sum(search.layout.gap_count for search in searches), tuning),
            round_seed(seed, round_number),
        )
        answers = [search.obey(fields, room, seed_now) for search in searches]
        fields.end()
        answers = [answer for search, answer in zip(searches, answers, strict=True) if not search.finished]
        searches = [search for search in searches if not search.finished]
        if not searches:
            return
        if round_number < MAX_ROUND_TRIPS:
            yield bytes(_join_answers(searches, answers))
    raise ProtocolError(f"the search has not ended after {MAX_ROUND_TRIPS} round trips")


def _join_answers(searches: list["_Search"], answers: list[Writer]) -> Writer:
    message = Writer()
    message.indices(at for at, search in enumerate(searches) if not search.file.alive)
    for search, answer in zip(searches, answers, strict=True):
        if search.file.alive:
            message += answer
            search.file.wire_bytes += len(answer)
    return message


class _Search:
    """The search for one file's bytes in its basis."""

    def __init__(self, file: File, basis: Reader, seed: int, tuning: Tuning) -> None:
        self.file, self.basis, self.finished = file, basis, False
        self.layout = file.layout = Layout(file.size)
        self._seed, self._tuning = round_seed(seed, 0), tuning
        self._sketch: BasisSketch | None = None
        self._checkpoints: slide.Checkpoints | None = None
        self._matches: Matches | None = None
        self._refused: list[Span] = []

    def open(self) -> Writer:
        answer, size = Writer(), self.file.size
        try:
            if self.file.held:
                self.basis.hold()
            if chunks_to_sketch(size, self.basis.size, self._tuning):
                units = Units(list_chunks(self.basis, size), self._seed, self._tuning)
                self._sketch = BasisSketch(units, size, self._tuning)
                self._sketch.open(answer)
        except Unreadable:
            self.file.alive = False
        return answer

    def obey(self, fields: Fields, room: Room, seed: int) -> Writer:
        """Read this file's part of the sender's message, and make the answer."""
        start, answer = fields.position, Writer()
        has_failures, code = divmod(fields.byte(), FAILURES_FIRST)
        groups = self._matches.groups if self._matches else 0
        self._settle(fields.indices(groups, "failed group") if has_failures else [])
        if self._sketch and code == Order.REQUEST_CELLS:
            self._sketch.answer_request(fields, answer)
        else:
            if self._sketch:
                self._take_runs(self._sketch, code, fields, answer)
                code = fields.byte()
            if code in (Order.SLIDE, Order.SURVEY, Order.REFINE):
                self._answer_probe(Probe.read(Order(code), fields, self.layout), fields, room, seed, answer)
            elif code == Order.FINISH_WHOLE and not answer:
                self.file.forget_matches()
            elif code == Order.POSTPONE and not answer:
                self.file.postponed = True
            elif code != (Order.WAIT if answer else Order.FINISH):
                raise ProtocolError(f"order {code} is unknown or out of turn")
        self.finished = not answer and self.file.alive
        self.file.wire_bytes += fields.position - start
        return answer

    def _settle(self, failed: list[int]) -> None:
        if self._matches:
            self.file.credit(self._matches.method, self._matches.settle(failed, self.layout))
        if self._refused:
            self.layout.reopen(self._refused)
        self._matches, self._refused = None, []

    def _take_runs(self, sketch: BasisSketch, code: int, fields: Fields, answer: Writer) -> None:
        if code != Order.RUNS:
            raise ProtocolError(f"order {code} came before the sketch's runs")
        pieces, self._refused = sketch.answer_runs(fields, answer)
        self.file.credit(Method.IBLT, self.layout.fill(pieces))
        self._sketch = None

    def _answer_probe(self, probe: Probe, fields: Fields, room: Room, seed: int, answer: Writer) -> None:
        if probe.order == Order.SLIDE and not chunks_to_sketch(self.file.size, self.basis.size, self._tuning):
            raise ProtocolError("only a file that was sketched can slide")
        blocks = Blocks(probe, self.layout, self.basis.size, seed, self._tuning)
        room.take(blocks, self.layout)
        hashes = fields.take(blocks.hash_bytes)
        try:
            if probe.order == Order.SLIDE:
                self._checkpoints = self._checkpoints or slide.Checkpoints(self.basis, self._seed)
                marks, shifts, digests = slide.search(blocks, hashes, self.layout, self._checkpoints)
            else:
                self._checkpoints = None
                marks, shifts, digests = refine.search(blocks, hashes, self.layout, self.basis)
        except Unreadable:
            self.file.alive = False
            return
        self._matches = Matches(probe, marks, shifts, self._tuning)
        answer += self._matches.bitmap() + b"".join(
            self._matches.checks(digests, self._tuning.group_check_bytes)
        )
