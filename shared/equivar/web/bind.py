"""Where a service may listen."""

import errno
import ipaddress
import socket

from equivar.errors import InputError
from equivar.web.credentials import TOKEN_VARIABLE, operator_token

LOOPBACK = "127.0.0.1"


def listen(host: str, port: int, *, insecure: bool = False) -> socket.socket:
    """A listening socket. Any address but loopback needs a token, or `insecure`."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP)
    except (socket.gaierror, UnicodeError):
        raise InputError(f'--host: "{host}" is not an address or a known name.') from None
    family, kind, protocol, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    if not (insecure or ipaddress.ip_address(address[0]).is_loopback or operator_token()):
        raise InputError(
            f"--host {host} lets other machines in. Set {TOKEN_VARIABLE} to a secret, or pass "
            "--insecure if everyone who can reach the port is trusted."
        )
    listener = socket.socket(family, kind, protocol)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
    except OSError as error:
        listener.close()
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {port} on {host} is already in use. Stop the program that holds it, or "
                "choose another with --port."
            ) from None
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}.") from None
    return listener


def local_url(host: str, port: int) -> str:
    """The URL at which this machine reaches a service that listens on `host`."""
    name = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)
    return f"http://[{name}]:{port}" if ":" in name else f"http://{name}:{port}"
