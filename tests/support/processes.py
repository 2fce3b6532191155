"""Child processes whose output a test can wait on, and which end with the test."""

import asyncio
import contextlib
import itertools
import os
import socket
import subprocess
import sys
import threading
import time

PATIENCE_S = 90.0
"""Only a failing test waits this long."""


# Each worker has ports of its own, under those that the system hands out for port 0.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw23")[2:])
_FIRST_PORT = 20_000 + 500 * (_WORKER % 24)
_ports = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 500))
_FIRST_LSL_PORT = 17_000 + 250 * (_WORKER % 12)
LSL_PORTS = range(_FIRST_LSL_PORT + 1, _FIRST_LSL_PORT + 250)
"""Four workers can fill LSL's usual 32 ports, and an outlet that opens then is never found."""


def free_port():
    """A port that nothing else in this run of the tests will take before it is used."""
    for port in itertools.islice(_ports, 500):
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError(f"the 500 ports from {_FIRST_PORT} are all in use")


async def eventually(condition):
    """Wait, with the event loop running, for state that offers no event of its own."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.02)
    return result


class Child:
    """A running command. `out` and `err` are the lines that it has written so far."""

    def __init__(self, *command, **popen_options):
        self.out, self.err = [], []
        self.process = subprocess.Popen(
            [str(part) for part in command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            **popen_options,
        )
        self._changed = threading.Condition()
        self._open_pipes = 2
        for pipe, lines in ((self.process.stdout, self.out), (self.process.stderr, self.err)):
            threading.Thread(target=self._collect, args=(pipe, lines), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.finish()
        self.process.stdin.close()

    @property
    def log(self):
        return "\n".join(self.err)

    def until(self, condition):
        """Return `condition()` once it is true; fail if the process ends first."""
        with self._changed:
            self._changed.wait_for(lambda: condition() or not self._open_pipes, PATIENCE_S)
            result = condition()
        assert result, "\n".join([f"gave up on {self.process.args}", *self.out[-5:], self.log])
        return result

    def until_logged(self, text, times=1):
        """Return the line of standard error that holds `text` for the `times`-th time."""
        return self.until(lambda: [line for line in self.err if text in line][times - 1 :])[0]

    def finish(self):
        """Wait for the process to end and return its exit status."""
        self.until(lambda: not self._open_pipes)
        return self.process.wait(PATIENCE_S)

    def _collect(self, pipe, lines):
        with pipe:
            for line in pipe:
                with self._changed:
                    lines.append(line.rstrip("\n"))
                    self._changed.notify_all()
        with self._changed:
            self._open_pipes -= 1
            self._changed.notify_all()


def cogmeter(*arguments, **popen_options):
    return Child(sys.executable, "-m", "cogmeter", *arguments, **popen_options)
