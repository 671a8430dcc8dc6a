"""A real daemon's dashboard, reached as a script would reach it."""

import json
from http.client import HTTPConnection

from syncd.control.dashboard import token
from syncd.net.address import Address
from tests.support.devices import free_port, wait_for


class Dashboard:
    """Make it before starting the device."""

    def __init__(self, device):
        self.device, self.address = device, Address("127.0.0.1", free_port())
        device.settings["dashboard"] = str(self.address)

    def start(self):
        self.device.start(until="dashboard at")
        wait_for(lambda: self.status()["folders"][0]["state"] != "scanning", "the first scan")
        return self

    @property
    def link(self):
        return token.link(self.device.state, self.address)

    def bearer(self, name=token.DASHBOARD):
        return {"Authorization": f"Bearer {(self.device.state / name).read_text().strip()}"}

    def request(self, path, body=None, headers=None):
        """A POST if there is a body. The response has its `text`."""
        connection = HTTPConnection(self.address.host, self.address.port, timeout=60)
        try:
            connection.request("GET" if body is None else "POST", path, body, headers or {})
            response = connection.getresponse()
            response.text = response.read().decode()
            return response
        finally:
            connection.close()

    def post(self, verb, **fields):
        return self.request(f"/api/{verb}", json.dumps(fields), self.bearer())

    def status(self):
        return json.loads(self.post("state").text)["status"]
