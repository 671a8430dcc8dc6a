"""The answer to "in sync?", and if not, why not and what to do."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from syncd import __version__
from syncd.errors import SyncdError
from syncd.exchange.messages import Done, Problem
from syncd.node.folder import Folder
from syncd.node.keeper import Keeper, State
from syncd.node.mirror import SOURCE
from syncd.node.node import Node
from syncd.node.pairing import Pairing
from syncd.node.peer import Peer
from syncd.node.reports import FolderStatus, PartnerStatus, PeerStatus, Remark, Status
from syncd.replica.inbox import Backlog
from syncd.replica.replica import Replica
from syncd.text import show

MOST_LISTED = 50


@dataclass
class Findings:
    """About one replica."""

    files: int = 0
    size: int = 0
    held: int = 0
    held_paths: list[bytes] = field(default_factory=list)
    conflicts: int = 0
    drifted: int = 0
    backlogs: dict[str, Backlog] = field(default_factory=dict)
    unsent: set[str] = field(default_factory=set)
    problems: list[Remark] = field(default_factory=list)
    notices: list[Remark] = field(default_factory=list)


async def status(node: Node) -> Status:
    """Without a daemon the folders are scanned first, but no peer is dialled."""
    await node.open(node.folders.values())
    folders, problems, notices = [], list[Remark](), list[Remark]()
    for folder in node.folders.values():
        folders.append(await _folder_status(node, folder, problems, notices))
    peers = [_peer_status(peer) for peer in node.peers.values()]
    transfers = [t for folder in node.folders.values() for p in folder.pairings for t in p.transfers()]
    in_sync = all(folder.in_sync for folder in folders)
    name, own_id = node.config.name, node.identity.id
    return Status(
        in_sync, node.is_live, name, own_id, __version__, folders, peers, transfers, problems, notices
    )


async def inspect(folder: Folder, keeper: Keeper) -> Findings:
    """Never waits for a first scan."""
    if keeper.state is State.PAUSED:
        return Findings(problems=[Remark(folder.name, f"paused. To go on: syncd resume {folder.name}")])
    try:
        if keeper.replica:
            return await keeper.call(_inspect, folder.name)
    except SyncdError:
        pass
    if keeper.state is not State.HALTED:
        return Findings()
    subject = f"the mirror {show(keeper.settings.location)} is " if keeper.settings.is_mirror else ""
    return Findings(problems=[Remark(folder.name, f"{subject}halted: {keeper.reason}")])


def remarks_from(pairing: Pairing, done: Done | None) -> list[Remark]:
    """What a peer has told us that it could not do."""
    folder, peer = pairing.folder.name, pairing.name
    if pairing.refusal:
        return [Remark(folder, f"{peer}: {pairing.refusal}")]
    if done is None:
        return []
    remarks = problems_on(pairing, done.problems)
    if done.held:
        advice = f"There, run `syncd approve {folder}` or `syncd reject {folder}`"
        remarks.append(Remark(folder, f"{peer} is holding the deletion of {done.held} files. {advice}"))
    elif done.stuck > len(done.problems):
        remarks.append(
            Remark(folder, f"{peer} cannot yet apply {done.stuck} changes. See `syncd status` there")
        )
    return remarks


def problems_on(pairing: Pairing, problems: Iterable[Problem]) -> list[Remark]:
    folder, peer = pairing.folder.name, pairing.name
    return [Remark(folder, f"on {peer}: {_printable(reason)}", show(path)) for path, reason in problems]


def _printable(reason: str) -> str:
    return reason[:500] if reason.isprintable() else show(reason[:500])


def _inspect(replica: Replica, folder: str) -> Findings:
    index, inbox, settings = replica.index, replica.inbox, replica.settings
    where = f"in the mirror {show(settings.location)}: " if settings.is_mirror else ""
    found = Findings(index.totals.files, index.totals.size, inbox.count_held(), inbox.held(MOST_LISTED))
    found.conflicts = 0 if settings.is_mirror else index.count_conflict_copies()
    found.drifted = index.count_adrift()
    problems = replica.problems.items()
    for key, ledger in replica.ledgers.items():
        found.backlogs[key] = inbox.backlog(ledger.number)
        problems += inbox.problems(ledger.number, MOST_LISTED)
        if ledger.unsent(index.totals.head):
            found.unsent.add(key)
    found.problems = [Remark(folder, where + why, show(path) or ".") for path, why in problems[:MOST_LISTED]]
    found.notices = [
        Remark(folder, where + why, show(path)) for path, why in replica.notices.items()[:MOST_LISTED]
    ]
    if len(problems) > MOST_LISTED:
        found.problems.append(Remark(folder, f"{where}more paths have problems than are listed"))
    if found.held:
        advice = f"To apply them: syncd approve {folder}. To send the files back: syncd reject {folder}"
        found.problems.append(Remark(folder, f"{where}the deletion of {found.held} files is held. {advice}"))
    if found.conflicts:
        advice = "See `syncd conflicts`, and settle them with `syncd resolve`"
        found.notices.append(Remark(folder, f"conflict copies: {found.conflicts}. {advice}"))
    if found.drifted:
        advice = f"To make it an exact copy: syncd revert {folder}"
        found.notices.append(Remark(folder, f"{where}local changes, not sent: {found.drifted}. {advice}"))
        for row in next(index.adrift(), [])[:MOST_LISTED]:
            what = "only here" if row.is_extra else "changed here" if row.present else "deleted here"
            found.notices.append(Remark(folder, where + what, show(row.path)))
    return found


async def _folder_status(
    node: Node, folder: Folder, problems: list[Remark], notices: list[Remark]
) -> FolderStatus:
    keeper, own = folder.keeper, await inspect(folder, folder.keeper)
    findings, partners = [own], []
    remarks = own.problems
    for name, pairing in folder.peers.items():
        state = _peer_state(node, pairing, own)
        partners.append(PartnerStatus(name, False, state == "in sync", state))
        if state == "offline":
            remarks.append(Remark(folder.name, _why_offline(node.peers[name])))
        elif keeper.replica:
            remarks += remarks_from(pairing, pairing.delivered)
    for mirror in folder.mirrors:
        findings.append(found := await inspect(folder, mirror.keeper))
        state = _mirror_state(mirror.pairing, mirror.keeper, own, found)
        partners.append(PartnerStatus(mirror.pairing.name, True, state == "in sync", state))
        remarks += [remark for remark in found.problems if remark not in remarks]
    if not node.is_live and not all(partner.in_sync for partner in partners):
        remarks.append(
            Remark(folder.name, "no daemon is running. Start one, or run `syncd sync` for one pass")
        )
    problems += remarks
    notices += [notice for found in findings for notice in found.notices]
    if folder.hook and folder.hook.failure:
        notices.append(Remark(folder.name, folder.hook.failure))
    if keeper.watching and keeper.watching.polling_because:
        notices.append(Remark(folder.name, f"polling for changes: {keeper.watching.polling_because}"))
    settled = keeper.replica is not None and not (keeper.watching and keeper.watching.is_behind)
    return FolderStatus(
        name=folder.name,
        path=show(folder.config.path),
        mode=str(folder.config.mode),
        state=str(keeper.state),
        in_sync=settled and not remarks and all(partner.in_sync for partner in partners),
        files=own.files,
        size=own.size,
        waiting=sum(backlog.ready + backlog.stuck for backlog in own.backlogs.values()),
        held_deletions=sum(found.held for found in findings),
        held_paths=[show(path) for found in findings for path in found.held_paths][:MOST_LISTED],
        conflicts=own.conflicts,
        local_changes=sum(found.drifted for found in findings),
        partners=partners,
    )


def _peer_state(node: Node, pairing: Pairing, own: Findings) -> str:
    if not node.is_live:
        return "changes to send" if pairing.key in own.unsent else "unknown"
    if not node.peers[pairing.name].is_connected:
        return "offline"
    if pairing.refusal or pairing.folder.keeper.replica is None:
        return "waiting"
    backlog, done = own.backlogs.get(pairing.key, Backlog()), pairing.delivered
    sending = pairing.partner_receives and (pairing.key in own.unsent or done is None or done.waiting)
    receiving = pairing.folder.config.mode.receives and (backlog.ready or not pairing.heard)
    if pairing.is_busy or sending or receiving:
        return "syncing"
    if backlog.held or (done and done.held):
        return "deletions held"
    return "has problems" if backlog.stuck or (done and done.stuck) else "in sync"


def _mirror_state(pairing: Pairing, keeper: Keeper, own: Findings, found: Findings) -> str:
    if keeper.replica is None:
        return str(keeper.state)
    if pairing.folder.keeper.replica is None:
        return "waiting"
    backlog = found.backlogs.get(SOURCE, Backlog())
    unproven = keeper.watching is not None and pairing.delivered is None
    if pairing.is_busy or pairing.key in own.unsent or backlog.ready or unproven:
        return "syncing" if keeper.watching else "changes to send"
    return "deletions held" if backlog.held else "has problems" if backlog.stuck else "in sync"


def _why_offline(peer: Peer) -> str:
    if peer.error:
        return f"{peer.name} is offline: {peer.error}"
    if peer.config.address:
        return f"{peer.name} is being dialled at {peer.config.address}"
    return f"{peer.name} is offline. It has no address here, so it has to dial this device"


def _peer_status(peer: Peer) -> PeerStatus:
    address, traffic = peer.config.address, peer.line.traffic
    return PeerStatus(
        *(peer.name, peer.config.id, str(address) if address else None, peer.is_connected, peer.last_seen),
        *(None if peer.is_connected else peer.error, traffic.sent, traffic.received),
    )
