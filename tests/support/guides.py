"""Runs the commands of a page in docs/guides, with free ports and in a scratch folder."""

import contextlib
import os
import re
import shlex
import sys
from pathlib import Path

from typer.testing import CliRunner

from cogmeter.cli.main import app
from support.processes import Child, free_port

ROOT = Path(__file__).resolve().parents[2]
# The home demo passes a speed of its own, and paces its signal by SITTING_SPEED.
_FAST_COGMETER = """
import functools
from cogmeter.__main__ import main
from cogmeter.demo import home, rig
rig.Player = functools.partial(rig.Player, speed={speed})
home.SITTING_SPEED *= {speed}
home.PACE = home.Pace(0, tones=70, tone_interval_s=0.03, trains=10, train_interval_s=0.3)
main()
"""


class Guide(contextlib.ExitStack):
    """The part of a guide that needs no hardware. `speed` plays the demo's signal faster."""

    def __init__(self, name, folder, speed=1):
        super().__init__()
        self.folder, self._speed = folder, speed
        self._ports = {usual: str(free_port()) for usual in ("1883", "5173", "8750", "8760")}
        self.mqtt_port = int(self._ports["1883"])
        page = (ROOT / "docs" / "guides" / f"{name}.md").read_text("utf-8")
        text, _ = page.split("## With a real headset")
        self.text = re.sub("|".join(self._ports), lambda usual: self._ports[usual[0]], text)
        self.commands = "".join(re.findall(r"```sh\n(.*?)```", self.text, re.DOTALL)).splitlines()
        """Those that have not been run yet."""
        self.addresses = [
            f"{url}&port={self._ports['8750']}" if "?" in url else url
            for url in re.findall(r"<(http://\S+)>", self.text)
        ]

    def start(self):
        """Starts the next command, which ends with the guide at the latest."""
        return self._start(self.commands.pop(0))

    def run(self):
        """Runs the next cogmeter command in this process, and returns its lines of output."""
        line, _, target = self.commands.pop(0).partition(" > ")
        with contextlib.chdir(self.folder):
            result = CliRunner().invoke(app, line.removeprefix("python3 run.py "))
        assert result.exit_code == 0, (result.output, result.exception)
        if target:
            (self.folder / target).write_text(result.stdout, "utf-8")
        return result.stdout.splitlines()

    def bold(self, words):
        """Returns the words, which the guide must give as those on the screen."""
        assert f"**{words}**" in " ".join(self.text.split())
        return words

    def _start(self, line):
        words = [str(ROOT / x) if x.startswith("examples/") else x for x in shlex.split(line)]
        mqtt, _, console, panel = self._ports.values()
        match words:
            case ["python3", "run.py", "demo", *_]:
                fast = ["-c", _FAST_COGMETER.format(speed=self._speed)]
                arguments = [*(fast if self._speed > 1 else ["-m", "cogmeter"]), *words[2:]]
                arguments += ["--http", f"127.0.0.1:{console}", "--mqtt", f"embedded:{mqtt}"]
            case [".venv/bin/python", script, *rest, "--phase-seconds", seconds]:
                phase_s = str(float(seconds) / self._speed)
                arguments = [script, *rest, "--phase-seconds", phase_s]
                arguments += ["--mqtt-port", mqtt, "--port", panel]
            case [".venv/bin/python", *arguments]:
                pass
            case _:
                raise ValueError(f"This is neither the demo nor a script: {line}")
        scratch = {"COGMETER_DATA_DIR": str(self.folder / "data"), "TMPDIR": str(self.folder)}
        env = {**os.environ, **scratch, "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
        return self.enter_context(Child(sys.executable, *arguments, cwd=self.folder, env=env))


def until_printed(child, text):
    child.until(lambda: any(text in line for line in child.out))


def press(guide, page, name):
    page.get_by_role("button", name=guide.bold(name), exact=True).click()
