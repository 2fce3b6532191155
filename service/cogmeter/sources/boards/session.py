"""A BrainFlow session with one board, and what to tell the user when it cannot be opened."""

import contextlib
import ctypes
import importlib.resources
import json
import logging
import os
import sys
from collections import deque
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from cogmeter.dsp.rate import corrected_rate_hz
from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.sources.boards.catalog import (
    EEGO,
    NEUROSITY,
    PLAYBACK,
    STREAMING,
    Board,
    board_ids,
    board_name,
    find_board,
    load_brainflow,
)
from cogmeter.sources.boards.clock import SMALLEST_UNIX_TIME_MS, stamps_in_seconds
from cogmeter.sources.live import BoardOptions, StreamLost

log = logging.getLogger(__name__)

_BUFFER_S = 360
_BUFFER_BYTES = 64 * 2**20
_FIRST_LINES = 8000
_FIRST_S = 2
_LONGEST_LINE = 8192
"""BrainFlow reads no more of a line."""

# Patterns for the names of boards, from BrainFlow's page "Supported Boards".
_SERIAL = ("cyton", "cyton-daisy", "ganglion", "*-bled", "freeeeg*", "neuropawn-*", "ironbci-*")
_BLUETOOTH_LE = ("muse-*", "ganglion-native", "brainalive", "aavaa-*")
_NEEDED_OPTIONS = {
    "serial_port": (_SERIAL, "/dev/ttyUSB0 (on Windows, such as COM3)"),
    "ip_port": (("*-wifi", STREAMING), "6789"),
    "ip_address": ((STREAMING,), "225.1.1.1"),
    "file": ((PLAYBACK,), "recording.csv"),
    "master_board": ((PLAYBACK, STREAMING), "cyton, the board that recorded the signal"),
}
_LINUX_LIBRARIES = (
    (("unicorn",), "libunicorn.so", "libbluetooth3"),
    (("enophone", "explore-*"), "libBrainFlowBluetooth.so", "libbluetooth3"),
    (EEGO, "libeego-SDK.so", "libusb-1.0-0"),
    (_BLUETOOTH_LE, "libsimpleble-c.so", "libdbus-1-3"),
)
"""Boards, the library that BrainFlow loads for them, and the Debian package that it needs."""


class BoardSession:
    """Connects to a board as often as needed. Every method but the constructor may block.

    The constructor raises `UserError` if the board is unknown, or lacks an option that it needs.
    `rate_hz` is the user's, and is set on a board that `can_set_rate`.
    """

    def __init__(self, options: BoardOptions, rate_hz: float | None = None) -> None:
        self.name = board_name(options.device)
        self.can_set_rate = self._is(EEGO)
        self._options, self._rate_hz = options, rate_hz
        self._check_options()
        self.board: Board = find_board(options.master_board or self.name)
        """Describes the rows: for the playback and the streaming board, their master board."""
        self._shim: Any = None
        self._file_markers: deque[tuple[int, float]] = deque()
        self._n_pulled = 0

    def prepare(self) -> float:
        """End any earlier session, and check the port or the file. Call it before each `open`.

        Returns the sampling rate in Hz. BrainFlow sets that of a board, but a file may have any.
        """
        self.release()
        options, rate_hz = self._options, self.board.rate_hz
        if options.serial_port:
            check_serial_port(options.serial_port)
        if options.file is None:
            return rate_hz
        rows, self._file_markers = _scan_file(options.file, self.board)
        self._n_pulled = 0
        return corrected_rate_hz(stamps_in_seconds(self.board, rows, rate_hz), rate_hz) or rate_hz

    def open(self) -> None:
        """Start the signal. Raises `StreamLost` if waiting may help, and otherwise `UserError`."""
        brainflow, options, board = load_brainflow(), self._options, self.board
        if log.isEnabledFor(logging.DEBUG):
            brainflow.BoardShim.enable_board_logger()  # It writes to standard error.
        parameters = brainflow.BrainFlowInputParams()
        for key in ("serial_port", "mac_address", "ip_address", "serial_number", "other_info"):
            setattr(parameters, key, getattr(options, key) or "")
        parameters.ip_port, parameters.file = options.ip_port or 0, str(options.file or "")
        if options.master_board:
            parameters.master_board = board.id
        # When it is collected, a BoardShim ends any session with its options, even a later one.
        shim_type = type("Shim", (brainflow.BoardShim,), {"__del__": lambda _: None})
        shim = shim_type(board_ids()[self.name], parameters)
        rate_hz = self._rate_hz or board.rate_hz
        n_buffered = min(round(_BUFFER_S * rate_hz), _BUFFER_BYTES // (8 * board.row_count))
        try:
            shim.prepare_session()
            self._shim = shim
            if self.name == PLAYBACK:
                shim.config_board("old_timestamps")  # New ones would add this computer's delays.
            elif self.can_set_rate and self._rate_hz:
                self._set_rate(self._rate_hz)
            shim.start_stream(n_buffered)
        except brainflow.BrainFlowError as error:
            self.release()
            raise self.explain(brainflow.BrainFlowExitCodes(error.exit_code).name) from None

    def pull(self) -> Floats:
        """What has come since the last call, as (n_samples, n_rows), or `StreamLost`."""
        try:
            rows: Floats = self._shim.get_board_data()
        except load_brainflow().BrainFlowError as error:
            raise StreamLost(f"The connection to {self.name!r} has ended ({error}).") from None
        # The playback board overwrites the markers of its file with zeros.
        while self._file_markers and self._file_markers[0][0] < self._n_pulled + rows.shape[1]:
            index, code = self._file_markers.popleft()
            rows[self.board.marker_row, index - self._n_pulled] = code
        self._n_pulled += rows.shape[1]
        return rows.T

    def release(self) -> None:
        """Disconnect, if connected."""
        shim, self._shim = self._shim, None
        if shim is not None:
            with contextlib.suppress(load_brainflow().BrainFlowError):  # The board may have gone.
                shim.release_session()

    def explain(self, code: str) -> Exception:
        """The error for a BrainFlow exit code: `StreamLost` if the board may only be off."""
        name, port = self.name, self._options.serial_port
        is_port_error = "PORT" in code.split("_")
        # For an eego, a library that does not load has the code of a board that is off.
        if code in ("GENERAL_ERROR", "BOARD_NOT_READY_ERROR") and (
            missing := self._missing_library()
        ):
            return UserError(missing)
        if is_port_error and port:
            return UserError(
                f"{port} cannot be opened as the serial port of {name!r}. Check that it is the "
                "board's port, and close any other program that uses it."
            )
        if is_port_error and self._is(_BLUETOOTH_LE):
            return UserError(
                f"No Bluetooth adapter is available for {name!r}. Turn Bluetooth on. On Linux, "
                "start the service 'bluetooth'. On macOS, allow your terminal to use Bluetooth."
            )
        if code == "UNSUPPORTED_BOARD_ERROR":
            return UserError(
                f"BrainFlow cannot read {name!r} on this system. Use the maker's LSL program, "
                "and leave out --device."
            )
        if code == "INVALID_ARGUMENTS_ERROR":
            return UserError(
                f"BrainFlow refuses the options for {name!r}. Its page 'Supported Boards' lists "
                "what this board needs, and `cogmeter --verbose run` shows its reason."
            )
        if code == "ANOTHER_BOARD_IS_CREATED_ERROR":
            return UserError(
                f"Another headset already reads {name!r} with the same options. Give each its "
                "own serial port, MAC address or serial number."
            )
        advice = "Turn it on, bring it near, and disconnect it from other programs."
        if self._is(NEUROSITY):
            advice = "Turn it on, join the same network, and enable OSC in its settings."
        elif self._is(EEGO):
            advice = "Plug it in, turn it on, and close any other program that uses it."
        elif self._is(("unicorn", "enophone", "explore-*")):
            advice += " It must be paired with this computer."
        return StreamLost(f"Waiting for {name!r}, which does not answer ({code}). {advice}")

    def _set_rate(self, rate_hz: float) -> None:
        brainflow = load_brainflow()
        try:
            self._shim.config_board(f"sampling_rate:{round(rate_hz)}")
        except brainflow.BrainFlowError as error:
            if error.exit_code != brainflow.BrainFlowExitCodes.INVALID_ARGUMENTS_ERROR:
                raise
            rates = "a rate from its manual, such as 500"
            with contextlib.suppress(brainflow.BrainFlowError, ValueError, KeyError):
                rates_hz = json.loads(self._shim.config_board("get_info"))["sampling_rates"]
                rates = f"one of {', '.join(map(str, rates_hz))}"
            self.release()
            raise UserError(
                f"{self.name!r} cannot sample at {rate_hz:g} Hz. Give --rate {rates}."
            ) from None

    def _is(self, patterns: tuple[str, ...]) -> bool:
        return any(fnmatchcase(self.name, pattern) for pattern in patterns)

    def _check_options(self) -> None:
        for key, (boards, example) in _NEEDED_OPTIONS.items():
            option, is_given = f"--{key.replace('_', '-')}", getattr(self._options, key)
            if self._is(boards) and not is_given:
                ports = _ports_present() if key == "serial_port" else ""
                raise UserError(
                    f"The board {self.name!r} needs {option}, as in {option} {example}.{ports}"
                )
            if is_given and key in ("file", "master_board") and not self._is(boards):
                raise UserError(
                    f"The board {self.name!r} takes no {option}. To play a BrainFlow file, give "
                    f"--device playback --master-board {self.name} --file FILE."
                )

    def _missing_library(self) -> str | None:
        for boards, library, package in _LINUX_LIBRARIES if sys.platform == "linux" else ():
            if self._is(boards) and not self._is(_SERIAL):
                try:
                    ctypes.CDLL(str(importlib.resources.files("brainflow") / "lib" / library))
                except OSError as error:
                    return (
                        f"The library for {self.name!r} does not load ({error}). On Debian or "
                        f"Ubuntu, run: sudo apt install {package}"
                    )
        return None


def check_serial_port(port: str) -> None:
    """Raise `UserError` if a port is missing or forbidden. BrainFlow has one code for both.

    On Windows nothing is checked, as a port has no path.
    """
    if os.name == "nt":
        return
    if not os.path.exists(port):  # noqa: PTH110 (pathlib's raises for some names)
        raise UserError(
            f"There is no serial port {port}. Plug in the dongle, or correct --serial-port."
            f"{_ports_present()}"
        )
    if not os.access(port, os.R_OK | os.W_OK):
        raise UserError(
            f"You have no permission to use {port}. Join the group that owns it, usually with "
            "`sudo usermod -aG dialout $USER`, and log in again."
        )


def _ports_present() -> str:
    patterns = ("ttyUSB*", "ttyACM*", "cu.usb*")
    ports = sorted(str(port) for pattern in patterns for port in Path("/dev").glob(pattern))
    return f" This computer has {', '.join(ports)}." if ports else ""


def _scan_file(path: Path, board: Board) -> tuple[Floats, deque[tuple[int, float]]]:
    """The first rows of a file for playback, and its markers with the index of their samples."""
    rows: list[Floats] = []
    n_first = max(_FIRST_LINES, _FIRST_S * board.rate_hz)
    markers: deque[tuple[int, float]] = deque()
    n_samples, cells = 0, []
    try:
        with path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b"")):
                if number > _FIRST_LINES and not rows:
                    break
                cells = line.rstrip(b"\r\n\t,").split(b"\t" if b"\t" in line else b",")
                if len(cells) != board.row_count:
                    continue  # As BrainFlow does, without a word.
                with contextlib.suppress(ValueError):
                    if n_samples < n_first:
                        rows.append(np.array([float(cell) for cell in cells]))
                    if code := float(cells[board.marker_row]):
                        markers.append((n_samples, code))
                n_samples += 1
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Correct --file.") from None
    if not rows:
        raise UserError(
            f"{path} has {len(cells)} columns, and BrainFlow writes {board.row_count} columns of "
            f"numbers for {board.name!r}. Give --master-board the board that recorded it. For a "
            "file in another format, use `cogmeter replay`."
        )
    if rows[0][board.timestamp_row] > SMALLEST_UNIX_TIME_MS:
        raise UserError(
            f"{path} is stamped in milliseconds, so BrainFlow would play it a thousand times too "
            f"slowly. Divide its column {board.timestamp_row + 1} by 1000."
        )
    return np.array(rows), markers
