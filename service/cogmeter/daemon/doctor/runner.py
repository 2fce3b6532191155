"""Runs the checks in processes, so that one that crashes or hangs leaves the others' lines."""

import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

from cogmeter.daemon.doctor.check import Line
from cogmeter.daemon.doctor.software import check_versions
from cogmeter.daemon.doctor.worker import CHECKS
from cogmeter.process.native import load_error

TIMEOUT_S = 60.0
"""Long enough for the first start after an installation, when nothing is compiled or cached."""

_LIBRARIES = {"onnx": ("ONNX Runtime", "onnxruntime"), "lsl": ("The LSL library", "pylsl")}


def run_checks(options: Mapping[str, str]) -> Iterator[tuple[str, Line]]:
    """Yield every line after its topic, always in the same order. `options` are as in `Setup`."""
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(len(CHECKS)))
        results = []
        for group in CHECKS:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "cogmeter.daemon.doctor.worker", group],
                stdin=subprocess.PIPE,  # Other users can read a command line.
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # Logs and warnings hold paths and host names.
            )
            stack.callback(process.kill)
            results.append(pool.submit(_collect, process, group, options))
        for line in check_versions():
            yield "Versions", line
        for result in results:
            yield from result.result()


def _collect(
    process: "subprocess.Popen[bytes]", group: str, options: Mapping[str, str]
) -> list[tuple[str, Line]]:
    try:
        output, _ = process.communicate(json.dumps(dict(options)).encode(), TIMEOUT_S)
        unfinished = _crashed(group, process.returncode)
    except subprocess.TimeoutExpired:
        process.kill()
        output, _ = process.communicate()
        unfinished = (
            f"The check did not finish in {TIMEOUT_S:g} s. Close other programs, and try again. "
            "If it stays so, look for a network drive, a firewall or a virus scanner that holds it."
        )
    lines = {}
    for row in output.splitlines():
        with contextlib.suppress(ValueError, TypeError):  # A library may print too.
            topic, found = json.loads(row)
            lines[topic] = [Line(*each) for each in found]
    return [
        (topic, line)
        for topic in CHECKS[group]
        for line in lines.get(topic, [Line("FAIL", unfinished)])
    ]


def _crashed(group: str, status: int) -> str:
    cause = f"its process crashed, with status {status}"
    return str(load_error(OSError(cause), *_LIBRARIES.get(group, ("A library",))))
