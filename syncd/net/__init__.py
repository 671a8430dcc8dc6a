"""Peers over HTTPS: identities, the wire format, the server and the client."""
