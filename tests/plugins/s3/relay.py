"""A relay in front of SeaweedFS that records requests, and can act as a lesser or a failing server."""

import http.client
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from tests.support.seaweed import ACCESS_KEY, REGION, SECRET_KEY


@dataclass
class Request:
    method: str
    key: str
    query: dict
    headers: dict
    size: int


def error(status, code):
    return status, f"<Error><Code>{code}</Code><Message>{ACCESS_KEY} {SECRET_KEY}</Message></Error>".encode()


class Relay(ThreadingHTTPServer):
    """`intercept` sees each request first. It may edit its headers, or answer with a status and a body."""

    def __init__(self, server, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = server
        self.endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.requests = []
        self.intercept = lambda request: None
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def before(self, matches, act):
        """Act once, between the plugin's last look and the first request that matches."""
        pending = [act]

        def intercept(request):
            if pending and matches(request):
                pending.pop()()

        self.intercept = intercept


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        url = urlsplit(self.path)
        headers = {name.lower(): value for name, value in self.headers.items()}
        key = "/".join(unquote(url.path).split("/")[3:])  # without the bucket and the prefix
        request = Request(self.command, key, dict(parse_qsl(url.query, True)), headers, len(body))
        self.server.requests.append(request)
        if answer := self.server.intercept(request):
            status, content = answer
            reply = [("Content-Length", str(len(content)))]
        else:
            status, reply, content = self._forward(headers, body)
        self.send_response_only(status)
        for name, value in reply:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def _forward(self, headers, body):
        upstream = self.server.upstream
        kept = {name: value for name, value in headers.items() if name not in ("host", "authorization")}
        signed = AWSRequest(self.command, upstream.endpoint + self.path, kept, body)
        S3SigV4Auth(Credentials(ACCESS_KEY, SECRET_KEY), "s3", REGION).add_auth(signed)
        connection = http.client.HTTPConnection("127.0.0.1", upstream.port)
        connection.request(self.command, self.path, body, dict(signed.headers))
        response = connection.getresponse()
        content = response.read()
        connection.close()
        reply = dict(response.getheaders())
        if reply.pop("Transfer-Encoding", None):
            reply["Content-Length"] = str(len(content))
        return response.status, reply.items(), content

    def log_message(self, *_):
        pass
