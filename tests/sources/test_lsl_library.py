"""liblsl is configured once per process, so each test here has a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from cogmeter.process.liblsl import loopback_config, port_range_advice

# An outlet reports the session it is in, which shows whose configuration liblsl accepted.
PRINT_SESSION = (
    "from cogmeter.process.liblsl import load_pylsl; lsl = load_pylsl(); "
    "print(lsl.StreamOutlet(lsl.StreamInfo('probe', source_id='probe')).get_info().session_id())"
)


def python(code, **variables):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )


def test_the_loopback_configuration_holds_here_and_in_children():
    run = python(
        "import os, subprocess, sys\n"
        "from cogmeter.process.liblsl import lsl_on_this_machine\n"
        "before = os.environ['LSLAPICFG']\n"
        "with lsl_on_this_machine('ours'):\n"
        f"    {PRINT_SESSION}\n"
        f"    subprocess.run([sys.executable, '-c', {PRINT_SESSION!r}])\n"
        "assert os.environ['LSLAPICFG'] == before"
    )
    assert (run.returncode, run.stdout.split(), run.stderr) == (0, ["ours", "ours"], "")


def test_it_is_too_late_for_loopback_once_liblsl_is_loaded():
    run = python(
        "from cogmeter.process.liblsl import *; local_clock(); lsl_on_this_machine().__enter__()"
    )
    assert "already loaded" in run.stderr


def test_a_users_configuration_is_kept_and_liblsl_is_quiet_unless_they_ask(tmp_path):
    path = tmp_path / "lab.cfg"
    without_log = loopback_config("lab").partition("[log]")[0]
    path.write_text(without_log)
    run = python(PRINT_SESSION, LSLAPICFG=str(path))
    assert (run.stdout.strip(), run.stderr) == ("lab", "")

    path.write_text(f"{without_log}[log]\nlevel = 0\n")
    assert "INFO" in python(PRINT_SESSION, LSLAPICFG=str(path)).stderr


def test_a_configuration_that_is_missing_is_not_replaced_by_multicast(tmp_path):
    code = "from cogmeter.process.liblsl import load_pylsl; load_pylsl()"
    assert "UserError: LSLAPICFG names" in python(code, LSLAPICFG=str(tmp_path / "gone")).stderr


def test_the_port_range_is_blamed_only_where_peers_are_named(tmp_path, monkeypatch):
    path = tmp_path / "lab.cfg"  # It is only read as text, and liblsl is not given it.
    monkeypatch.setenv("LSLAPICFG", str(path))
    path.write_text("[lab]\nKnownPeers = {}\n; KnownPeers = {127.0.0.1}\n")
    assert port_range_advice() is None
    path.write_text("[lab]\nKnownPeers = {127.0.0.1}\n")
    assert "16572 to 16603" in port_range_advice()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lacks the library on ARM64")
def test_on_arm64_the_library_is_that_of_mne_lsl():
    run = python(
        "import platform; platform.machine = lambda: 'aarch64'\n"
        "from cogmeter.process.liblsl import local_clock; local_clock()\n"
        "print(*{x.split()[-1] for x in open('/proc/self/maps') if 'liblsl' in x})"
    )
    (loaded,) = run.stdout.split()
    assert "mne_lsl" in Path(loaded).parts


def test_a_library_that_does_not_load_is_explained():
    code = "from cogmeter.process.liblsl import load_pylsl; load_pylsl()"
    last_line = python(code, PYLSL_LIB=str(Path(__file__))).stderr.splitlines()[-1]
    assert "UserError" in last_line
    assert "PYLSL_LIB" in last_line
