"""Whether a host is this machine, decided without asking a resolver."""

import ipaddress


def is_loopback(host: str) -> bool:
    """Whether a host, without brackets or a port, is `localhost` or a loopback address."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
