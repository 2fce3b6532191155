"""Loading and configuring liblsl, which reads its configuration once, at its first use."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from cogmeter.errors import UserError
from cogmeter.process.native import liblsl_error

# liblsl logs an error whenever a sender goes away. We report that ourselves, in plain words.
_FATAL_LOG_ONLY = "[log]\nlevel = -3\n"

# One `#` comment, repeated key or empty value, and liblsl goes back to multicast.
_LOOPBACK = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
"""


@cache
def load_pylsl() -> Any:
    """The pylsl module, imported late so that commands that read files work without liblsl."""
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


def local_clock() -> float:
    """This machine's LSL clock, in seconds."""
    return float(load_pylsl().local_clock())


def loopback_config(session_id: str = "default") -> str:
    """Return the text of an lsl_api.cfg under which discovery stays on this machine.

    Parameters
    ----------
    session_id : str
        Letters, digits, `-` and `_`. Only programs with the same id see each other's streams.
    """
    if not re.fullmatch(r"[\w-]+", session_id, re.ASCII):
        raise ValueError(f"a session id is letters, digits, - and _, not {session_id!r}")
    return f"{_LOOPBACK}SessionID = {session_id}\n{_FATAL_LOG_ONLY}"


@contextmanager
def lsl_on_this_machine(session_id: str = "default") -> Iterator[None]:
    """Keep LSL discovery on loopback, in this process and its children.

    Parameters
    ----------
    session_id : str
        Letters, digits, `-` and `_`. Only programs with the same id see each other's streams.

    Raises
    ------
    RuntimeError
        If LSL has been used already, because liblsl reads its configuration only once.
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
