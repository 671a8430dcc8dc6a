"""A TCP relay on loopback that counts the payload of both directions, and can delay it."""

import queue
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

_QUIET_SECONDS = 1.0


class Link:
    def __init__(
        self, far_port: int, round_trip: float = 0, tap: Callable[[bytes], object] | None = None
    ) -> None:
        """`tap` is shown each piece that passes, in either direction."""
        self._far_port, self._one_way, self._tap = far_port, round_trip / 2, tap
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self._sockets = [self._listener]
        self._lock = threading.Lock()
        self._count, self._last_heard = 0, time.monotonic()
        threading.Thread(target=self._accept, daemon=True).start()

    def take_count(self) -> int:
        """Wait for silence, so that acknowledgements count too. Returns the bytes since the last call."""
        while (left := self._last_heard + _QUIET_SECONDS - time.monotonic()) > 0:
            time.sleep(left)
        with self._lock:
            count, self._count = self._count, 0
        return count

    def close(self) -> None:
        for one in self._sockets:
            with one, suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        while True:
            try:
                near, _ = self._listener.accept()
            except OSError:
                return
            try:
                far = socket.create_connection(("127.0.0.1", self._far_port))
            except OSError:
                near.close()
                continue
            self._sockets += near, far
            time.sleep(2 * self._one_way)  # TCP's own handshake
            for source, target in (near, far), (far, near):
                target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                in_flight = queue.Queue[tuple[float, bytes]](maxsize=256)
                threading.Thread(target=self._take, args=(source, in_flight), daemon=True).start()
                threading.Thread(target=self._deliver, args=(target, in_flight), daemon=True).start()

    def _take(self, source: socket.socket, in_flight: queue.Queue[tuple[float, bytes]]) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 18):
                with self._lock:
                    self._count += len(data)
                    self._last_heard = time.monotonic()
                if self._tap:
                    self._tap(data)
                in_flight.put((time.monotonic() + self._one_way, data))
        in_flight.put((time.monotonic() + self._one_way, b""))

    def _deliver(self, target: socket.socket, in_flight: queue.Queue[tuple[float, bytes]]) -> None:
        with suppress(OSError):
            while True:
                due, data = in_flight.get()
                time.sleep(max(0, due - time.monotonic()))
                if not data:
                    target.shutdown(socket.SHUT_WR)
                    return
                target.sendall(data)
