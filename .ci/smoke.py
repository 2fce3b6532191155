"""A short check of an installed cogmeter, on simulated signal, with LSL kept on this machine.

.venv/bin/python .ci/smoke.py PYTHON            another Python, with cogmeter's wheel in it
.venv/bin/python .ci/smoke.py wine python.exe   Windows' Python. Wine turns SIGINT into Ctrl-C.
"""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import edfio
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from cogmeter.process.liblsl import loopback_config
from cogmeter.sources.simulator import SimulatedWearer

PYTHON = sys.argv[1:]
IS_WINE = PYTHON[:1] == ["wine"]
SESSION = uuid.uuid4().hex
PATIENCE_S = 600.0  # Only a failing check waits this long.
CHANNELS = ["F3", "Fz", "F4", "Cz", "P3", "Pz", "P4", "Oz"]
NAME = "Łucja"
RECORDING = f"{NAME}.edf"
SERVERS = ("--mqtt", "embedded:0", "--http", "127.0.0.1:0")


class Command:
    """A running Python. `out` and `err` are the bytes that it has written so far."""

    def __init__(self, *arguments: str, stderr: int = subprocess.PIPE, **variables: str) -> None:
        self.out, self.err = bytearray(), bytearray()
        self.process = subprocess.Popen(
            [*PYTHON, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr,
            env=os.environ | variables,
        )
        self._readers = [
            threading.Thread(target=_collect, args=(pipe, data), daemon=True)
            for pipe, data in ((self.process.stdout, self.out), (self.process.stderr, self.err))
            if pipe
        ]
        for reader in self._readers:
            reader.start()

    def expect(self, condition: object, what: str) -> None:
        if not condition:
            output = (self.out[-1000:] + b"\n" + self.err[-4000:]).decode(errors="replace")
            raise AssertionError(f"{self.process.args!r}: expected {what}\n{output}")

    def until(self, condition: Callable[[], object], what: str) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while not condition() and self.process.poll() is None and time.monotonic() < deadline_s:
            time.sleep(0.02)
        self.expect(condition(), what)

    def finish(self, *statuses: int) -> None:
        self.until(lambda: self.process.poll() is not None, "it to end")
        for reader in self._readers:
            reader.join(PATIENCE_S)
        status = self.process.returncode
        self.expect(status in statuses, f"status {statuses}, not {status}")
        self.expect(b"Traceback" not in self.err, "no traceback")

    def interrupt(self, status: int = 0) -> None:
        self.process.send_signal(signal.SIGINT)
        self.finish(status)


def _collect(pipe: IO[bytes], data: bytearray) -> None:
    while part := os.read(pipe.fileno(), 65536):
        data += part


@contextlib.contextmanager
def python(*arguments: str, **options: Any) -> Iterator[Command]:
    command = Command(*arguments, **options)
    try:
        yield command
    finally:
        command.process.kill()
        command.process.wait()


def cogmeter(*arguments: str, **options: Any) -> contextlib.AbstractContextManager[Command]:
    return python("-m", "cogmeter", *arguments, **options)


def write_study() -> None:
    """A baseline of 12 s and four blocks of 20 s, as a recording and a manifest."""
    wearer = SimulatedWearer(CHANNELS, 250.0, load=lambda t: float(t > 12 and (t - 12) // 20 % 2))
    signals = [
        edfio.EdfSignal(samples_uv, 250, label=name, physical_dimension="uV")
        for name, samples_uv in zip(CHANNELS, wearer.read(92 * 250).T, strict=True)
    ]
    markers = []
    rows = ["path,subject,session,label,start,stop", f"{RECORDING},{NAME},1,baseline,0,12"]
    for start_s, level in zip(range(12, 92, 20), ("low", "high") * 2, strict=True):
        markers.append(edfio.EdfAnnotation(start_s, None, f"{NAME} {level}"))
        rows.append(f"{RECORDING},{NAME},1,{level},{start_s},{start_s + 20}")
    edfio.Edf(signals, annotations=markers).write(RECORDING)
    Path("study.csv").write_text("\n".join(rows), encoding="utf-8")


def lsl_reads_its_configuration() -> None:
    code = "from cogmeter.process.liblsl import load_pylsl; lsl = load_pylsl(); "
    code += "print(lsl.StreamOutlet(lsl.StreamInfo('a', source_id='a')).get_info().session_id())"
    with python("-c", code) as check:
        check.finish(0)
        check.expect(SESSION.encode() in check.out, "the session of our configuration")


def the_demo_draws_and_stops_on_ctrl_c() -> None:
    with cogmeter("demo", *SERVERS) as demo:
        demo.until(lambda: demo.out.count(b"load ") >= 2, "estimates")
        demo.interrupt()


def replay_feeds_run_whose_standard_error_is_full_and_ctrl_c_stops_both() -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    _unread, full = os.pipe()
    os.set_blocking(full, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(full, b"x")
    os.set_blocking(full, True)
    states: list[str] = []
    client = Client(CallbackAPIVersion.VERSION2)

    def subscribe(*_: object) -> None:
        client.subscribe("cogmeter/default/workload")

    client.on_connect = subscribe
    client.on_message = lambda _, __, message: states.append(json.loads(message.payload)["state"])
    client.reconnect_delay_set(1, 1)
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    # As a wildcard, this name would become that of the manifest.
    name = "stud?.csv"
    options = ("--mqtt", f"embedded:{port}", "--mqtt-websocket", "off", "--http", "off")
    with (
        cogmeter("replay", RECORDING, "--name", name, "--loop") as replay,
        cogmeter("run", "--stream", name, *options, stderr=full) as run,
    ):
        run.until(lambda: states.count("ok") >= 8, "estimates over MQTT")
        replay.expect(repr(name).encode() in replay.err, "the name as it was typed")
        replay.interrupt()
        run.interrupt()
    client.loop_stop()


def ctrl_c_during_start_up_is_a_clean_stop() -> None:
    with python("-X", "importtime", "-m", "cogmeter", "run", *SERVERS) as run:
        run.until(lambda: b"typer" in run.err, "the imports to begin")
        run.interrupt()


def score_writes_csv_as_utf_8() -> None:
    with cogmeter("score", RECORDING, "--baseline-seconds", "10", "--format", "csv") as score:
        score.finish(0)
        score.expect(f"{NAME} high".encode() in score.out, "the marker in UTF-8")
        score.expect(score.out.count(b",ok,") > 300, "four estimates a second")
        score.expect(b"\r\r" not in score.out, "plain line ends")


def train_prints_a_name_outside_the_code_page_and_report_finds_files() -> None:
    with cogmeter("train", "study.csv", "--person", NAME, "-o", f"{NAME}.cogmodel") as train:
        train.finish(0)
        train.expect(b"\\u0141ucja" in train.out, "the name, escaped")
    options = ("--model", f"{NAME}.cogmodel", "--baseline-seconds", "10", "--json", "report.json")
    with cogmeter("report", "*.edf", "-o", "report.html", *options) as report:
        report.finish(0)
        conditions = json.loads(Path("report.json").read_bytes())["conditions"]
        low, high = (conditions[f"{NAME} {level}"]["mean_load"] for level in ("low", "high"))
        report.expect(low < high, "more load in the high blocks")


def ctrl_c_stops_a_command_that_is_not_finished() -> None:
    with python("-X", "importtime", "-m", "cogmeter", "evaluate", "study.csv") as evaluate:
        evaluate.until(lambda: b"numpy" in evaluate.err, "the work to begin")
        evaluate.interrupt(130)


def doctor_finds_no_fault() -> None:
    with cogmeter("doctor", *SERVERS) as doctor:
        doctor.finish(0)
        doctor.expect(b"Nothing failed." in doctor.out, "its verdict")


def a_missing_visual_cpp_runtime_is_named() -> None:
    without = f"{os.environ.get('WINEDLLOVERRIDES', '')};msvcp140=d"
    for arguments in (("streams",), ("score", RECORDING, "--model", "workload-tt")):
        with cogmeter(*arguments, WINEDLLOVERRIDES=without) as command:
            command.finish(2)
            command.expect(b"Visual C++" in command.err, "the remedy")


def passes(check: Callable[[], None]) -> bool:
    started_s, title = time.monotonic(), check.__name__.replace("_", " ")
    try:
        check()
    except Exception:
        print(f"FAIL  {title}\n{traceback.format_exc()}", flush=True)
        return False
    print(f"ok    {title} ({time.monotonic() - started_s:.0f} s)", flush=True)
    return True


def main() -> None:
    if not PYTHON:
        sys.exit(__doc__)
    # A shell's background job ignores SIGINT, and our children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    checks = [
        train_prints_a_name_outside_the_code_page_and_report_finds_files,
        the_demo_draws_and_stops_on_ctrl_c,
        replay_feeds_run_whose_standard_error_is_full_and_ctrl_c_stops_both,
        score_writes_csv_as_utf_8,
        ctrl_c_during_start_up_is_a_clean_stop,
        ctrl_c_stops_a_command_that_is_not_finished,
        *([a_missing_visual_cpp_runtime_is_named] if IS_WINE else []),
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("lsl_api.cfg").write_text(loopback_config(SESSION), encoding="ascii")
        # Relative paths, which mean the same to Wine.
        os.environ.update(LSLAPICFG="lsl_api.cfg", COGMETER_DATA_DIR="data")
        os.environ["PYTHONIOENCODING"] = "cp1252"
        write_study()
        if not passes(lsl_reads_its_configuration):
            sys.exit(1)  # The other checks would use multicast.
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(passes, checks))
        results.append(passes(doctor_finds_no_fault))  # Alone, because it has time limits.
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
