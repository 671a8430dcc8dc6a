"""The link to one peer, as far as its speed goes."""

from dataclasses import dataclass, field

from syncd.net.throttle import Throttle
from syncd.net.traffic import Traffic


@dataclass
class Line:
    traffic: Traffic = field(default_factory=Traffic)
    outgoing: Throttle = field(default_factory=lambda: Throttle(None))
    incoming: Throttle = field(default_factory=lambda: Throttle(None))

    def rate(self) -> float | None:
        known = (self.traffic.rate, self.outgoing.rate)
        return min((rate for rate in known if rate), default=None)
