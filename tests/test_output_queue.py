"""A reader that does not read holds up no writer."""

import os
import re
import subprocess
import sys
import threading

import pytest

from cogmeter.process.output_queue import QueuedStream


def test_a_blocked_stream_keeps_the_newest_lines_and_says_how_many_it_dropped():
    reading, writing = os.pipe()
    with os.fdopen(writing, "w", encoding="cp1252") as stream, os.fdopen(reading, "rb") as pipe:
        queued = QueuedStream(stream, "standard error")
        for number in range(20_000):
            print(f"Łucja {number}", "x" * 90, file=queued)
        assert not queued.drain(0.01)
        stream.close()
        closer = threading.Thread(target=lambda: queued.drain(90) and os.close(queued.descriptor))
        closer.start()
        text = pipe.read().decode("cp1252")
        closer.join()
    numbers = [int(x) for x in re.findall(r"(?m)^\\u0141ucja (\d+) x{90}\s", text)]
    reported = re.findall(r"(\d+) lines were dropped here, because standard error was", text)
    assert numbers == sorted(set(numbers))
    assert numbers[-1] == 19_999
    assert len(numbers) < 4000
    assert sum(map(int, reported)) == queued.dropped_lines == 20_000 - len(numbers)


@pytest.mark.parametrize("raises", [True, False])
def test_a_closed_pipe_ends_the_output_but_not_the_log(raises):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w", encoding="utf-8") as stream:
        queued = QueuedStream(stream, "a pipe", raises=raises)
    queued.write("one\n")
    assert queued.drain(90)
    os.close(queued.descriptor)
    if raises:
        with pytest.raises(OSError, match=r"Broken pipe|Invalid argument"):
            queued.write("two\n")
    else:
        assert queued.write("two") == 3


QUEUED = """
import os, sys
from cogmeter.process.output_queue import *
queue_standard_error()
"""


def test_native_writes_and_a_traceback_arrive_before_the_exit():
    code = QUEUED + "os.write(2, b'from C\\n'); raise ValueError('from Python' * 30_000)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=90)
    assert done.returncode == 1
    assert b"from C" in done.stderr
    assert b"ValueError: " + b"from Python" * 30_000 in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="calls the C library by POSIX's rules")
def test_neither_native_writes_nor_output_nor_the_exit_wait_for_a_reader():
    # PyDLL keeps Python's lock during the call, as some extension modules do.
    code = f"""{QUEUED}
import ctypes
queue_standard_output()
for _ in range(5000):
    ctypes.PyDLL(None).write(2, b"x" * 999 + b"\\n", 1000)
    print("x" * 999, flush=True)
    print("x" * 999, file=sys.stderr)
sys.exit(0 if dropped_log_lines() > 4000 else 3)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            assert child.wait(90) == 0
        finally:
            child.kill()
