"""`/metrics`. The names and labels are public, and docs/dashboard.md lists them. None holds a file's name."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from syncd.node.activity import Activity
from syncd.node.keeper import State
from syncd.node.node import Node
from syncd.node.reports import FolderStatus, Status
from syncd.node.status import status

_FOLDER_GAUGES: dict[str, tuple[str, Callable[[FolderStatus], int]]] = {
    "in_sync": ("Whether it is in sync with every peer and mirror", lambda folder: folder.in_sync),
    "files": ("Files in the folder", lambda folder: folder.files),
    "size_bytes": ("Their total size", lambda folder: folder.size),
    "waiting_changes": ("Changes from peers that are yet to be applied", lambda folder: folder.waiting),
    "held_deletions": ("Deletions that wait for approval", lambda folder: folder.held_deletions),
    "conflicts": ("Conflict copies", lambda folder: folder.conflicts),
}


async def exposition(node: Node, accept: str) -> tuple[bytes, str]:
    """The body and its content type, in the format that the scraper's Accept header asks for."""
    registry = CollectorRegistry()
    registry.register(_Snapshot(await status(node), node.activity))
    ProcessCollector(registry=registry)
    encode, content_type = choose_encoder(accept)
    return encode(registry), content_type


@dataclass(eq=False)
class _Snapshot(Collector):
    status: Status
    activity: Activity

    def collect(self) -> Iterator[Metric]:
        report = self.status
        yield _gauge("build_info", "The version", ["version"], {(report.version,): 1})
        yield _gauge("in_sync", "Whether every folder is in sync", [], {(): report.in_sync})
        yield _gauge("transfers", "Transfers under way", [], {(): len(report.transfers)})
        yield from self._folders()
        yield from self._changes()
        yield from self._peers()

    def _folders(self) -> Iterator[Metric]:
        folders, problems = self.status.folders, Counter(remark.folder for remark in self.status.problems)
        yield _gauge(
            "folder_state",
            "1 for the state that the folder is in",
            ["folder", "state"],
            {(f.name, str(state)): f.state == state for f in folders for state in State},
        )
        yield _gauge(
            "folder_problems",
            "Problems that `syncd status` lists",
            ["folder"],
            {(folder.name,): problems[folder.name] for folder in folders},
        )
        for name, (meaning, read) in _FOLDER_GAUGES.items():
            # A folder that is not open has no counts, and a zero would say that its files are gone.
            known = [f for f in folders if name == "in_sync" or f.state == State.READY]
            yield _gauge(f"folder_{name}", meaning, ["folder"], {(f.name,): read(f) for f in known})

    def _changes(self) -> Iterator[Metric]:
        totals = {folder.name: self.activity.totals([folder.name]) for folder in self.status.folders}
        yield _counter(
            "changed_files",
            "Files brought up to date, here or at a peer or mirror",
            ["folder"],
            {(name,): total.files_changed for name, total in totals.items()},
        )
        yield _counter(
            "changed_bytes",
            "The size of those files",
            ["folder"],
            {(name,): total.bytes_changed for name, total in totals.items()},
        )
        yield _counter(
            "method_files",
            "Files by each method that they used",
            ["folder", "method"],
            {(name, method): n for name, total in totals.items() for method, n in total.methods.items()},
        )

    def _peers(self) -> Iterator[Metric]:
        peers = self.status.peers
        connected: _Values = {(peer.name,): peer.connected for peer in peers}
        sent: _Values = {(peer.name,): peer.bytes_sent for peer in peers}
        received: _Values = {(peer.name,): peer.bytes_received for peer in peers}
        yield _gauge("peer_connected", "Whether the peer is connected", ["peer"], connected)
        yield _counter("peer_sent_bytes", "TCP payload sent, TLS and HTTP included", ["peer"], sent)
        yield _counter("peer_received_bytes", "TCP payload received, likewise", ["peer"], received)


_Values = dict[tuple[str, ...], int]
"""By the values of the labels."""


def _gauge(name: str, meaning: str, labels: list[str], values: _Values) -> Metric:
    return _filled(GaugeMetricFamily(f"syncd_{name}", meaning, labels=labels), values)


def _counter(name: str, meaning: str, labels: list[str], values: _Values) -> Metric:
    return _filled(CounterMetricFamily(f"syncd_{name}", meaning, labels=labels), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: _Values) -> Metric:
    for labels, value in values.items():
        family.add_metric(labels, float(value))
    return family
