"""Which names can only mean this machine."""

import ipaddress


def is_loopback(host: str) -> bool:
    """Nothing is looked up: what a name resolves to is up to whoever owns it."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
