"""Loading and configuring liblsl, which reads its configuration once, at its first use."""

import os
import platform
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cogmeter.errors import UserError
from cogmeter.process.native import liblsl_error

# liblsl logs an error whenever a sender goes away. We report that ourselves, in plain words.
_FATAL_LOG_ONLY = "[log]\nlevel = -3\n"

_USUAL_BASE_PORT, _USUAL_PORT_RANGE = 16572, 32
_LOOPBACK_PORTS = range(_USUAL_BASE_PORT, _USUAL_BASE_PORT + 256)
"""One daemon can hold 9 ports, so the usual 32 are soon taken: see `port_range_advice`."""

# One `#` comment, repeated key or empty value, and liblsl goes back to multicast.
_LOOPBACK = """\
[ports]
IPv6 = disable
MulticastPort = {multicast_port}
BasePort = {base_port}
PortRange = {n_ports}
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
"""


@cache
def load_pylsl() -> Any:
    """The pylsl module, imported late so that commands that read files work without liblsl."""
    if platform.machine() == "aarch64" and (library := _liblsl_of_mne_lsl()):
        os.environ.setdefault("PYLSL_LIB", str(library))
    try:
        import pylsl
    except (ImportError, RuntimeError, OSError) as error:
        raise liblsl_error(error) from error
    config = _users_config()
    if not re.search(r"^\s*\[log\]", config, re.MULTILINE):
        # A liblsl older than 1.17.7 cannot be told this; it reads the user's file by itself.
        with suppress(NotImplementedError):
            pylsl.set_config_content(f"{config}\n{_FATAL_LOG_ONLY}")
    return pylsl


def _liblsl_of_mne_lsl() -> Path | None:
    """Neither pylsl nor Debian has liblsl for Linux on ARM64, but MNE-LSL's wheel has.

    The package is not imported, which would take seconds.
    """
    spec = find_spec("mne_lsl")
    folders = (spec and spec.submodule_search_locations) or ()
    return next((x for folder in folders for x in Path(folder).glob("lsl/lib/liblsl.so*")), None)


def local_clock() -> float:
    """This machine's LSL clock, in seconds."""
    return float(load_pylsl().local_clock())


def port_range_advice() -> str | None:
    """Why a running stream may stay hidden, if the configuration relies on `KnownPeers`.

    Every outlet, and every search under way, takes a UDP port of the range. An outlet that opens
    while all are taken gets a random port, and keeps it. Multicast still finds it, but known peers
    are asked only on the range. A query to the shared port of one address reaches only one outlet:
    on Linux the newest, which is usually the daemon's own.
    """
    config = _users_config()
    if not re.search(r"^\s*KnownPeers\s*=\s*\{\s*[^\s}]", config, re.MULTILINE):
        return None
    numbers = dict(re.findall(r"^\s*(BasePort|PortRange)\s*=\s*(\d+)", config, re.MULTILINE))
    first = int(numbers.get("BasePort", _USUAL_BASE_PORT))
    last = first + int(numbers.get("PortRange", _USUAL_PORT_RANGE)) - 1
    return (
        f"KnownPeers misses a stream that started while UDP ports {first} to {last} were all "
        "taken: raise PortRange in lsl_api.cfg on both sides, and restart both."
    )


def loopback_config(session_id: str = "default", ports: range = _LOOPBACK_PORTS) -> str:
    """The text of an lsl_api.cfg under which discovery stays on this machine.

    Only programs with the same session id see each other's streams, but all sessions compete for
    the ports. The port just below `ports` is used too, as the one that outlets share.
    """
    if not re.fullmatch(r"[\w-]+", session_id, re.ASCII):
        raise ValueError(f"a session id is letters, digits, - and _, not {session_id!r}")
    head = _LOOPBACK.format(multicast_port=ports[0] - 1, base_port=ports[0], n_ports=len(ports))
    return f"{head}SessionID = {session_id}\n{_FATAL_LOG_ONLY}"


@contextmanager
def lsl_on_this_machine(session_id: str = "default") -> Iterator[None]:
    """Keep LSL discovery on loopback, in this process and its children.

    Raises `RuntimeError` if LSL has been used already: liblsl reads its configuration only once.
    """
    if load_pylsl.cache_info().currsize:
        raise RuntimeError("liblsl is already loaded, and would not read a new configuration")
    previous = os.environ.get("LSLAPICFG")
    with tempfile.TemporaryDirectory(prefix="cogmeter-") as folder:
        path = Path(folder) / "lsl_api.cfg"
        path.write_text(loopback_config(session_id), encoding="ascii")
        os.environ["LSLAPICFG"] = str(path)
        try:
            # As text too: on Windows liblsl cannot open every path that Python can.
            with suppress(NotImplementedError):
                load_pylsl().set_config_content(loopback_config(session_id))
            # This call makes liblsl read the configuration now, while the file exists.
            load_pylsl().protocol_version()
            yield
        finally:
            if previous is None:
                del os.environ["LSLAPICFG"]
            else:
                os.environ["LSLAPICFG"] = previous


def _users_config() -> str:
    """The text of the file that liblsl would read, looked for in liblsl's own order."""
    named = os.environ.get("LSLAPICFG")
    if named and not Path(named).is_file():
        # liblsl would carry on with multicast, which the file may be there to prevent.
        raise UserError(f"LSLAPICFG names {named}, which is not a file. Correct it or unset it.")
    for place in (named, "lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg"):
        if place:
            with suppress(OSError, RuntimeError):
                return Path(place).expanduser().read_text(encoding="utf-8-sig", errors="replace")
    return ""
