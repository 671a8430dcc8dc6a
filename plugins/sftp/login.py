"""Logging in: the server by its entry in known_hosts, the user by a key file or an agent."""

import logging
import os
from typing import Any

import asyncssh

from syncd.storage import Transient
from syncd_plugins.sftp.options import Address, SftpOptions

_LOGIN_SECONDS = 20
_KEEPALIVE_SECONDS = 15

# It tells of every channel at the level at which the daemon tells of what matters.
logging.getLogger("asyncssh").setLevel(logging.WARNING)


async def log_in(address: Address, options: SftpOptions) -> asyncssh.SSHClientConnection:
    try:
        return await asyncssh.connect(
            address.host,
            address.port,
            username=address.user,
            known_hosts=_known_hosts(address, options),
            config=None,
            preferred_auth="publickey",
            gss_host=None,
            x509_trusted_certs=None,
            compression_algs=None,
            # asyncssh would choose ChaCha20, which it takes several calls a packet to compute.
            encryption_algs="^aes128-gcm@openssh.com,aes256-gcm@openssh.com",
            connect_timeout=_LOGIN_SECONDS,
            keepalive_interval=_KEEPALIVE_SECONDS,
            **_identity(options),
        )
    except asyncssh.HostKeyNotVerifiable:
        raise _unknown_host(address, options, "its host key is not the one in, or is missing from,") from None
    except asyncssh.PermissionDenied:
        tried = options.private_key or "the agent's keys and those in ~/.ssh"
        raise Transient(
            f"{address.server} refused the login with {tried}; add the key to its authorized_keys, "
            "or set private_key in [storage.sftp]"
        ) from None
    except TimeoutError:
        raise Transient(f"cannot reach {address.server}: it did not answer in time") from None
    except (asyncssh.Error, OSError, ValueError) as error:
        raise Transient(f"cannot reach {address.server}: {reason(error)}") from None


def reason(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    text = str(error) or type(error).__name__
    # It may be the server's own text.
    return "".join(character if character.isprintable() else "?" for character in text[:200])


def _known_hosts(address: Address, options: SftpOptions) -> asyncssh.SSHKnownHosts:
    try:
        return asyncssh.import_known_hosts(options.known_hosts.read_text("utf-8-sig", "replace"))
    except (OSError, ValueError) as error:
        raise _unknown_host(
            address, options, f"its host key cannot be checked ({reason(error)}) against"
        ) from None


def _unknown_host(address: Address, options: SftpOptions, problem: str) -> Transient:
    return Transient(
        f"{address.server} is not trusted: {problem} {options.known_hosts}; "
        "connect once with ssh and check the fingerprint, or set known_hosts in [storage.sftp]"
    )


def _identity(options: SftpOptions) -> dict[str, Any]:
    passphrase = options.passphrase.get_secret_value() if options.passphrase else None
    if options.private_key is None:
        return {"passphrase": passphrase}
    try:
        keys = asyncssh.load_keypairs(str(options.private_key), passphrase)
    except OSError as error:
        raise Transient(f"cannot read the private key {options.private_key}: {reason(error)}") from None
    except (ValueError, NameError):  # asyncssh trips over a key that has an X.509 certificate after it.
        raise Transient(
            f"{options.private_key} is not an SSH private key, "
            "or passphrase in [storage.sftp] is missing or wrong"
        ) from None
    return {"client_keys": keys, "agent_path": None}
