"""Both of the plugin's HTTP clients check certificates, and against the same authorities."""

import datetime
import ipaddress
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from syncd.storage import Transient
from syncd.storage.conformance.helpers import content_of, listings, put
from tests.plugins.s3.relay import Relay


def write_self_signed(certificate_file, key_file):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=relay")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(loopback, critical=False).sign(key, hashes.SHA256())
    certificate_file.write_bytes(certificate.public_bytes(Encoding.PEM))
    key_file.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))


def test_a_private_certificate_is_trusted_only_through_ssl_cert_file(
    new_storage, server, tmp_path, monkeypatch
):
    write_self_signed(tmp_path / "certificate", tmp_path / "key")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    with Relay(server, tls) as relay:
        storage = new_storage(endpoint=relay.endpoint)
        for operation in (storage.connect, lambda: listings(storage), lambda: storage.open(b"file")):
            with pytest.raises(Transient, match="certificate is not trusted"):
                operation()
        assert relay.requests == []
        storage.close()
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate"))
        storage.connect(create=True)
        put(storage, b"file", b"content")
        assert content_of(storage, b"file") == b"content"
