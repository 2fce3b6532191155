"""The process that runs one group of checks side by side, and prints their lines as JSON."""

import contextlib
import json
import os
import sys
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib import import_module
from pathlib import Path

from cogmeter.daemon.doctor import network, software, storage, streams
from cogmeter.daemon.doctor.check import Line, Setup, Skipped
from cogmeter.errors import UserError
from cogmeter.process.native import load_error

Check = Callable[[Setup], Iterable[Line]]

CHECKS: dict[str, dict[str, Check]] = {
    "onnx": {"ONNX Runtime": software.check_onnx_runtime, "Models": software.check_models},
    "lsl": {
        "liblsl": streams.check_liblsl,
        "LSL round trip": streams.check_round_trip,
        "Streams": streams.check_streams,
    },
    "system": {
        "Configuration": software.check_configuration,
        "Console port": network.check_console_port,
        "WebSocket port": network.check_websocket_port,
        "Broker": network.check_mqtt,
        "Data folder": storage.check_folders,
        "History": storage.check_history,
        "Clock": storage.check_clock,
    },
}
"""By process, and then by topic. Each compiled library that may crash has a process of its own."""


def run_check(check: Check, setup: Setup) -> list[Line]:
    """The lines of one check. Whatever it raises becomes the last of them."""
    lines: list[Line] = []
    try:
        lines.extend(check(setup))
    except Skipped as reason:
        lines.append(Line("skip", str(reason)))
    except UserError as error:
        lines.append(Line("FAIL", setup.redact(str(error))))
    except ImportError as error:
        lines.append(Line("FAIL", setup.redact(str(load_error(error, "A library")))))
    except Exception as error:
        # Nothing is known of what its text may hold.
        frame = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__} in {Path(frame.filename).name}, line {frame.lineno}"
        lines.append(Line("FAIL", f"The check stopped with {cause}. Please report this output."))
    return lines


def main(group: str) -> None:
    setup = Setup(json.load(sys.stdin))
    # Threads that import the same large package at once can each get half of it.
    with contextlib.suppress(Exception):
        import_module("cogmeter.daemon.config")
    checks = CHECKS[group]
    with ThreadPoolExecutor(1 if group == "onnx" else len(checks)) as pool:
        topics = {pool.submit(run_check, check, setup): topic for topic, check in checks.items()}
        for done in as_completed(topics):
            print(f"\n{json.dumps([topics[done], done.result()])}", flush=True)
    os._exit(0)  # A library's thread must not hold up the exit.


if __name__ == "__main__":
    main(sys.argv[1])
