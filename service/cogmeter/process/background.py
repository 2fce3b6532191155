"""Runs a cogmeter command in a process of low priority.

So the daemon imports no training or plotting library, and scoring keeps the processor.
"""

import asyncio
import contextlib
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from cogmeter.errors import UserError

_TIMEOUT_S = 1800.0
_NICENESS = 10


async def run_command(arguments: Sequence[str], log_path: Path, *, work: str, retry: str) -> None:
    """Runs the command line after `cogmeter` to its end. Cancelling ends the process.

    If it cannot start, fails or takes too long, a `UserError` calls it `work`, such as "Training",
    and gives the remedy `retry`, such as "train again".
    """
    command = [sys.executable, "-P", "-m", "cogmeter", *arguments]
    # Not asyncio's subprocesses: on Windows, the selector loop that MQTT needs has none.
    try:
        process = await asyncio.to_thread(_start, command, log_path)
    except OSError as error:
        raise UserError(
            f"{work} could not start: {error.strerror}. {retry.capitalize()}."
        ) from None
    try:
        status = await asyncio.to_thread(process.wait, _TIMEOUT_S)
    except subprocess.TimeoutExpired:
        raise UserError(f"{work} took too long. Close other programs and {retry}.") from None
    finally:
        process.kill()
        process.wait()
    if status:
        text = await asyncio.to_thread(log_path.read_text, "utf-8", "replace")
        last_line = text.strip().rpartition("\n")[2]
        cause = last_line.removeprefix("cogmeter: ") if status == 2 else f"see {log_path}."
        raise UserError(f"{work} failed: {cause}")


def _start(command: list[str], log_path: Path) -> subprocess.Popen[bytes]:
    with log_path.open("wb") as log_file:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log_file,
            stderr=log_file,
            env={**os.environ, "PYTHONUTF8": "1"},
            creationflags=getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
        )
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # It has ended, or is lower already.
            os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
    return process
