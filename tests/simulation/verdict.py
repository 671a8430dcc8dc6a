"""The end of a run: the faults stop, the daemons do what they would do by themselves, and the checks."""

from syncd.replica import repairs
from tests.simulation.witness import Violation, differences

_MOST_ROUNDS = 40
_LONGEST_RETRY_NS = 3600 * 10**9
_QUIET_EXCHANGE_BYTES = 100


def settle(world):
    world.say("calm")
    network = world.network
    network.partition([])
    for exchange in list(network.exchanges):
        network.advance(exchange)
    _start_relays_afresh(world)
    for machine in world.machines:
        machine.start()
        machine.scan(trees={b""})
    for _ in range(_MOST_ROUNDS):
        if not (_exchange_where_wanted(world) or _answer_as_a_user(world) or _wait_for_retries(world)):
            return
    raise Violation(f"restless: there is still work after {_MOST_ROUNDS} rounds: {_problems(world)}")


def judge(world):
    first, *others = world.machines
    tree = first.tree()
    world.witness.check_whole(first.name, tree)
    for other in others:
        if unlike := differences(tree, other.tree()):
            raise Violation(f"unequal: {first.name} and {other.name} differ at {unlike}")
    world.witness.check_kept(first.name, tree)
    for machine in world.machines:
        indexed = {row.path for row in machine.replica.index.below(b"")}
        if strays := sorted(indexed ^ tree.keys()):
            raise Violation(f"misindexed: the index and the folder of {machine.name} differ at {strays}")
    if problems := _problems(world):
        raise Violation(f"problems: {problems}")
    _check_another_pass(world)


def _start_relays_afresh(world):
    """What docs/operations.md asks for once a send-only folder has lost its index, if its peers relay."""
    source, *others = world.machines
    if (
        source.has_forgotten
        and not source.mode.receives
        and any(one.peers != (source.name,) for one in others)
    ):
        for machine in others:
            machine.lose_index()


def _exchange_where_wanted(world):
    network, busy = world.network, False
    for machine in world.machines:
        if machine.hints:
            machine.follow_hints()
    for lane in world.rng.sample(network.lanes, len(network.lanes)):
        if network.is_wanted(lane):
            network.advance(network.begin(lane))
            busy = True
    return busy or any(machine.hints for machine in world.machines)


def _answer_as_a_user(world):
    """Held deletions, and a receive-only folder's own edits, stay until somebody decides."""
    held = [machine for machine in world.machines if machine.replica.inbox.count_held()]
    for machine in held:
        machine.do(repairs.approve)
    adrift = [machine for machine in world.machines if machine.replica.index.count_adrift()]
    for machine in adrift:
        machine.do(repairs.revert)
    if adrift:
        world.tick(_LONGEST_RETRY_NS)
    return held or adrift


def _wait_for_retries(world):
    if waiting := [machine.name for machine in world.machines if machine.replica.inbox.has_work()]:
        world.say(f"an hour passes for {waiting}")
        world.tick(_LONGEST_RETRY_NS)
    return waiting


def _problems(world):
    return [
        (machine.name, *problem)
        for machine in world.machines
        for problem in machine.replica.problems.items()
        + [
            one
            for ledger in machine.replica.ledgers.values()
            for one in machine.replica.inbox.problems(ledger.number, 10)
        ]
    ]


def _check_another_pass(world):
    network = world.network

    def state():
        return network.changes, [(one.replica.index.totals.head, one.tree()) for one in world.machines]

    world.say("another pass")
    before, network.bytes_sent = state(), 0
    for machine in world.machines:
        machine.scan(trees={b""})
    for lane in network.lanes:
        network.advance(network.begin(lane))
    if state() != before:
        raise Violation("moved: another pass changed a folder or an index")
    if network.bytes_sent > _QUIET_EXCHANGE_BYTES * len(network.lanes):
        raise Violation(f"moved: another pass sent {network.bytes_sent} bytes")
