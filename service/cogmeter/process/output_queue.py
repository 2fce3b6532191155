"""Standard error and standard output that never make their writer wait.

A pipe blocks when nobody reads it, and a Windows console blocks while text in it is selected.
Scoring shares its thread with whatever logs, so text goes to a queue that another thread empties.
"""

import atexit
import faulthandler
import io
import os
import stat
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import TextIO

_CAPACITY_CHARACTERS = 250_000
_EXIT_WAIT_S = 2.0
_RETRY_S = 0.05


class QueuedStream(io.TextIOBase):
    """A text stream that takes every write at once. When it is full, the oldest lines go.

    It writes through a copy of the stream's file descriptor. `title` names it in the notice of
    dropped lines. With `raises`, a failure such as a closed pipe is raised by the next `write`.
    """

    encoding = "utf-8"
    errors = "backslashreplace"

    def __init__(self, stream: TextIO, title: str, *, raises: bool = False) -> None:
        stream.flush()
        self.encoding = stream.encoding
        self.dropped_lines = 0
        self.descriptor = os.dup(stream.fileno())
        # With no buffer, since Python aborts if it exits while a thread holds a buffer's lock.
        self._file = open(self.descriptor, "wb", buffering=0, closefd=False)  # noqa: SIM115
        self._is_terminal = stream.isatty()
        self._title, self._raises = title, raises
        self._failure: OSError | None = None
        self._unfinished = ""
        self._queue: deque[str] = deque()
        self._n_characters = self._n_longest = 0
        self._is_writing = False
        self._changed = threading.Condition()
        threading.Thread(target=self._write_queue, name=title, daemon=True).start()

    def write(self, text: str) -> int:
        if self._failure and self._raises:
            raise self._failure
        with self._changed:
            self._unfinished += text
            if text.endswith("\n") or len(self._unfinished) > io.DEFAULT_BUFFER_SIZE:
                self.flush()
        return len(text)

    def flush(self) -> None:
        """Queue a line that has no end yet. This does not wait for it to be written."""
        with self._changed:
            if text := self._unfinished:
                self._unfinished = ""
                self._n_longest = max(len(text), self._n_longest if self._queue else 0)
                self._queue.append(text)
                self._n_characters += len(text)
                # One very long text, such as a traceback, must not push out itself or others.
                while self._n_characters - self._n_longest > _CAPACITY_CHARACTERS:
                    self.dropped_lines += max(1, self._take_oldest().count("\n"))
                self._changed.notify_all()

    def isatty(self) -> bool:
        return self._is_terminal

    def writable(self) -> bool:
        return True

    def drain(self, timeout_s: float = _EXIT_WAIT_S) -> bool:
        """Wait until all is written, and return whether it is."""
        with self._changed:
            self.flush()
            return self._changed.wait_for(lambda: not (self._queue or self._is_writing), timeout_s)

    def _take_oldest(self) -> str:
        text = self._queue.popleft()
        self._n_characters -= len(text)
        return text

    def _write_queue(self) -> None:
        n_reported = 0
        while True:
            with self._changed:
                self._is_writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._queue)
                self._is_writing = True
                text = self._take_oldest()
                n_dropped, n_reported = self.dropped_lines - n_reported, self.dropped_lines
            if n_dropped:
                text = (
                    f"{time.strftime('%H:%M:%S')} WARNING {n_dropped} lines were dropped here, "
                    f"because {self._title} was blocked. Scoring went on.\n{text}"
                )
            try:
                self._write_all(text.replace("\n", os.linesep).encode(self.encoding, self.errors))
            except OSError as error:
                self._failure = error

    def _write_all(self, data: bytes) -> None:
        while data:
            if n_written := self._file.write(data):
                data = data[n_written:]
            else:  # Whoever opened the pipe made it non-blocking, and it is full.
                time.sleep(_RETRY_S)


_log: QueuedStream | None = None


def dropped_log_lines() -> int:
    """How many lines this process has dropped because standard error was blocked."""
    return _log.dropped_lines if _log else 0


def queue_standard_error() -> None:
    """Queue all that Python and native libraries write to standard error, until the exit."""
    global _log
    if _log or not _can_block(sys.stderr):
        return
    _log = QueuedStream(sys.stderr, "standard error")
    atexit.register(_log.drain)
    _queue_native_writes(_log)
    sys.stderr = _log


def queue_standard_output() -> None:
    """Queue all that Python writes to standard output, until the exit."""
    if _can_block(sys.stdout):
        sys.stdout = queued = QueuedStream(sys.stdout, "standard output", raises=True)
        atexit.register(queued.drain)


def _can_block(stream: TextIO | None) -> bool:
    """A file on a disk is left alone: it has no reader to wait for. pythonw has no stream."""
    try:
        return stream is not None and not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError):
        return False


def _queue_native_writes(log: QueuedStream) -> None:
    """liblsl and BrainFlow write to descriptor 2 themselves, so it becomes a pipe that we read."""
    reading, writing = os.pipe()
    # A library that writes while it holds Python's lock must not wait for our reader.
    with suppress(AttributeError, OSError):  # Windows can do this from Python 3.12.
        os.set_blocking(writing, False)
    os.dup2(writing, 2)
    os.close(writing)
    # A crash takes the queue with it, so its report goes straight out. On Windows that is only
    # on request, because there faulthandler also reports exceptions that a library handles.
    if sys.platform != "win32" or faulthandler.is_enabled():
        faulthandler.enable(log.descriptor)

    def forward() -> None:
        while data := os.read(reading, io.DEFAULT_BUFFER_SIZE):
            log.write(data.decode(errors="replace").replace("\r\n", "\n"))

    def finish() -> None:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), 2)  # This closes the pipe, so the reader comes to its end.
        reader.join(_EXIT_WAIT_S)

    reader = threading.Thread(target=forward, name="native standard error", daemon=True)
    reader.start()
    atexit.register(finish)
