"""Carries out docker/ without a Docker engine, in a folder that stands for the containers' root.

This machine's Python and Mosquitto stand for the base images. Absolute paths are moved into the
folder and ports to free ones; the rest comes from the Dockerfile and the Compose file.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from support.processes import Child, free_port
from support.requirements import require

CHECKOUT = Path(__file__).resolve().parents[2]
_MOVED = r"(?<![\w./])/(src|opt|var|etc|run|tmp|mosquitto)\b|\b(1883|8750|8751|8883|9001)\b"
_SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def publish(login, topic, payload):
    """Whether the broker took it. Only MQTT 5 tells a publisher of a refusal."""
    options = (
        "-V",
        "5",
        "-q",
        "1",
        "-t",
        topic,
        "-m",
        payload,
        "-r" * (not topic.endswith("/command")),
    )
    with Child("mosquitto_pub", *login, *filter(None, options)) as client:
        is_taken = client.finish() == 0 and not client.err
    assert is_taken or "not authori" in client.log.lower(), client.log
    return is_taken


def listen(containers, user):
    return Child("mosquitto_sub", *containers.login(user), "-v", "-t", "#")


def heard(listener, topic):
    lines = (line.partition(" ") for line in list(listener.out))
    return [payload for name, _, payload in lines if name == topic]


def _as_user(user):
    """As root, become that user, but able to read: Python and the folder may lie in root's home."""
    if os.getuid():
        return []
    uid, gid = user.split(":")
    reading = [f"--{kind}-caps=+dac_read_search" for kind in ("inh", "ambient")]
    reading.append("--securebits=+no_setuid_fixup")  # or access(2) ignores that capability
    return ["setpriv", f"--reuid={uid}", f"--regid={gid}", "--clear-groups", *reading]


def _give(path, user):
    if not os.getuid():
        shutil.chown(path, *map(int, user.split(":")))


class Containers:
    def __init__(self, folder):
        require(sys.platform == "linux", "the containers are for Linux")
        require(shutil.which("mosquitto", path=_SYSTEM_PATH), "mosquitto is not installed")
        self.root, self.project = folder / "root", folder / "docker"
        self.ports = {x: free_port() for x in ("1883", "8750", "8751", "8883", "9001")}
        self.image = {"ENV": {"PATH": _SYSTEM_PATH}}
        """What the Dockerfile's last stage has set."""
        (self.root / "tmp").mkdir(parents=True)
        (self.root / "tmp").chmod(0o1777)
        shutil.copytree(CHECKOUT / "docker", self.project, ignore=shutil.ignore_patterns("secrets"))
        run(self.project / "make-secrets.sh")
        self._compose = yaml.safe_load((self.project / "compose.yaml").read_text())

    def moved(self, text):
        return re.sub(_MOVED, lambda x: str(self.ports[x[2]] if x[2] else self.root / x[1]), text)

    def build(self):
        text = (CHECKOUT / "docker" / "Dockerfile").read_text().replace("\\\n", " ")
        for instruction, rest in re.findall(r"^([A-Z]+) (.*)", self.moved(text), re.MULTILINE):
            match instruction:
                case "FROM":
                    self.image = {"ENV": {"PATH": _SYSTEM_PATH}}
                case "WORKDIR":
                    self.image[instruction] = Path(rest)
                    Path(rest).mkdir(parents=True, exist_ok=True)
                case "COPY":
                    self._copy(*rest.split())
                case "RUN":
                    # Compiling every module would take a minute, and few of them are imported.
                    path = f"{Path(sys.executable).parent}:{_SYSTEM_PATH}"
                    variables = {**os.environ, "PATH": path, "PIP_COMPILE": "no"}
                    run("sh", "-c", rest, cwd=self.image["WORKDIR"], env=variables)
                case "ENV":
                    pairs = shlex.split(rest.replace("$PATH", self.image["ENV"]["PATH"]))
                    self.image["ENV"].update(pair.split("=", 1) for pair in pairs)
                case "ENTRYPOINT" | "CMD" | "HEALTHCHECK":
                    self.image[instruction] = json.loads(rest[rest.index("[") :])
                case "USER" | "VOLUME":
                    self.image[instruction] = rest
                case _:
                    raise NotImplementedError(instruction)

    def execute(self, *command, **variables):
        """As `docker run --entrypoint` would: with the image's user and variables alone."""
        environment = {**self.image["ENV"], "TMPDIR": str(self.root / "tmp"), **variables}
        as_user = _as_user(self.image["USER"])
        return Child(*as_user, *command, env=environment, cwd=self.image["WORKDIR"])

    def start_daemon(self, name="cogmeter", **variables):
        arguments, given = self.prepare(name, self.image["USER"])
        return self.execute(*self.image["ENTRYPOINT"], *arguments, **given, **variables)

    def prepare(self, name, user):
        """Mounts a service's files, and gives its arguments and variables."""
        service = self._mounted(name, user)
        given = {name: self.moved(value) for name, value in service["environment"].items()}
        return list(map(self.moved, service["command"])), given

    def start_broker(self):
        user = self._compose["services"]["mosquitto"]["user"]
        entrypoint = map(self.moved, self._mounted("mosquitto", user)["entrypoint"])
        return Child(*_as_user(user), *entrypoint, env={"PATH": _SYSTEM_PATH})

    def login(self, user):
        """Options for Mosquitto's clients."""
        password = next((self.project / "secrets").rglob(user)).read_text()
        return ["-h", "127.0.0.1", "-p", self.ports["1883"], "-u", user, "-P", password]

    def _copy(self, *words):
        flags = dict(word.split("=") for word in words if word.startswith("--"))
        *sources, target = words[len(flags) :]
        if "--from" in flags:
            assert sources == [target], "the stages share one folder"
            assert Path(target).is_dir()
            _give(target, flags.get("--chown", "0:0"))
            return
        allowed = (CHECKOUT / ".dockerignore").read_text().split()
        destination = self.image.get("WORKDIR", self.root) / target
        for source in sources:
            assert f"!{source}" in allowed
            copy = shutil.copytree if (CHECKOUT / source).is_dir() else shutil.copy
            copy(CHECKOUT / source, destination)

    def _mounted(self, name, user):
        service = self._compose["services"][name]
        mounts = [volume.split(":")[:2] for volume in service["volumes"]]
        secrets = self._compose["secrets"]
        mounts += [(secrets[x]["file"], f"/run/secrets/{x}") for x in service["secrets"]]
        for source, place in mounts:
            origin, target = self.project / source, Path(self.moved(place))
            if source in self._compose["volumes"]:
                if not target.exists():  # Otherwise it keeps the owner that the image gave it.
                    target.mkdir(parents=True)
                    _give(target, user)
                continue
            for file in origin.iterdir() if origin.is_dir() else [origin]:
                copy = target / file.relative_to(origin)
                copy.parent.mkdir(parents=True, exist_ok=True)
                text = file.read_text()
                copy.write_text(text if "secrets" in Path(source).parts else self.moved(text))
        return service
