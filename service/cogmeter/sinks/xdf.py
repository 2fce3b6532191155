"""Writes XDF 1.0 (https://github.com/sccn/xdf/wiki/Specifications).

The format only ever appends and has no index, so a file opens however its writer ended.
"""

import contextlib
import os
import re
import struct
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from cogmeter.eeg import Floats

_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_BOUNDARY_EVERY_BYTES = 2**18
_STAMP_BYTES = 8
_NOT_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class _Tag(IntEnum):
    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    STREAM_FOOTER = 6


@dataclass
class _Footer:
    """What a stream's footer says. The names of the fields are its XML tags."""

    first_timestamp: float = 0.0
    last_timestamp: float = 0.0
    sample_count: int = 0


def elements(**fields: object) -> str:
    """One XML element for each keyword, escaped. A character that XML forbids becomes U+FFFD."""
    texts = {tag: escape(_NOT_XML.sub("\ufffd", str(value))) for tag, value in fields.items()}
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in texts.items())


class XdfWriter:
    """Writes a new XDF file that only its owner can read.

    Nothing is buffered: once a method returns, killing the process loses none of it. `started` and
    `more_header_xml` go into the file's header. A recording is never overwritten: if `path` exists,
    this raises `FileExistsError`.
    """

    def __init__(self, path: Path, started: datetime, more_header_xml: str = "") -> None:
        self.path = path
        self.size_bytes = 0
        self._boundary_bytes = 0
        self._footers: dict[int, _Footer] = {}
        self._file = open(  # noqa: SIM115
            path, "xb", buffering=0, opener=lambda name, flags: os.open(name, flags, 0o600)
        )
        header = elements(version="1.0", datetime=started.isoformat()) + more_header_xml
        self._write(b"XDF:" + _chunk(_Tag.FILE_HEADER, _info(header)))

    def add_stream(self, now_s: float, desc_xml: str = "<desc/>", **fields: object) -> int:
        """Declare a stream on the recording machine's clock, and return its id, counted from 1.

        `now_s` is on that clock. `desc_xml` describes the channels, and `fields` are the header's
        other elements, such as `name`, `channel_count`, `nominal_srate` and `channel_format`.
        """
        stream = len(self._footers) + 1
        self._footers[stream] = _Footer()
        header = _info(elements(**fields, created_at=now_s) + desc_xml)
        self._write(
            _chunk(_Tag.STREAM_HEADER, struct.pack("<I", stream) + header)
            + _chunk(_Tag.CLOCK_OFFSET, struct.pack("<Idd", stream, now_s, 0.0))
        )
        return stream

    def write_numbers(self, stream: int, samples: Floats, times_s: Floats) -> None:
        """Append one or more samples to a numeric stream.

        `samples` is (n_samples, n_channels), of the declared type, and `times_s` is (n_samples,).
        """
        values = ("values", samples.dtype.newbyteorder("<"), samples.shape[1:])
        rows = np.empty(len(times_s), [("stamp_bytes", "u1"), ("time_s", "<f8"), values])
        rows["stamp_bytes"], rows["time_s"], rows["values"] = _STAMP_BYTES, times_s, samples
        self._write_samples(stream, rows.tobytes(), len(rows), times_s[0], times_s[-1])

    def write_text(self, stream: int, text: str, time_s: float) -> None:
        """Append one sample, as UTF-8, to a stream of strings with a single channel."""
        content = text.encode(errors="replace")
        row = struct.pack("<Bd", _STAMP_BYTES, time_s) + _count(len(content)) + content
        self._write_samples(stream, row, 1, time_s, time_s)

    def close(self) -> None:
        """Write the footers and flush the file to disk. A second call does nothing."""
        if self._file.closed:
            return
        with self._file:
            for stream, footer in self._footers.items():
                xml = _info(elements(**vars(footer)))
                self._write(_chunk(_Tag.STREAM_FOOTER, struct.pack("<I", stream) + xml))
            os.fsync(self._file.fileno())

    def _write_samples(
        self, stream: int, rows: bytes, n: int, first_s: float, last_s: float
    ) -> None:
        content = _chunk(_Tag.SAMPLES, struct.pack("<I", stream) + _count(n) + rows)
        if self.size_bytes - self._boundary_bytes > _BOUNDARY_EVERY_BYTES:
            content += _chunk(_Tag.BOUNDARY, _BOUNDARY)  # Readers resume here after damage.
            self._boundary_bytes = self.size_bytes
        self._write(content)
        footer = self._footers[stream]
        if not footer.sample_count:
            footer.first_timestamp = float(first_s)
        footer.last_timestamp = float(last_s)
        footer.sample_count += n

    def _write(self, content: bytes) -> None:
        """All or nothing. A failure closes the file."""
        try:
            rest = memoryview(content)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            # Readers take half a chunk for corruption.
            with contextlib.suppress(OSError), self._file:
                self._file.truncate(self.size_bytes)
            raise
        self.size_bytes += len(content)


def _chunk(tag: _Tag, content: bytes) -> bytes:
    return _count(len(content) + 2) + struct.pack("<H", tag) + content


def _count(value: int) -> bytes:
    return struct.pack("<BB", 1, value) if value < 256 else struct.pack("<BI", 4, value)


def _info(xml: str) -> bytes:
    return f'<?xml version="1.0"?><info>{xml}</info>'.encode()
