"""Sets up .venv beside this file, then runs the demo, the tests or any cogmeter command.

python3 run.py demo          any cogmeter command, with its options
python3 run.py test          the tests, with any of pytest's options
python3 run.py test --quick  only the tests that take a moment
python3 run.py test --full   also the guides, the comparison recipes and the accuracy checks
python3 run.py lint          ruff, mypy, import-linter, and ESLint and tsc for JavaScript
python3 run.py lint mypy     one of ruff, mypy, lint-imports and javascript, with its options
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")
CHECKS = (
    ["ruff", "check"],
    ["ruff", "format", "--check"],
    ["mypy"],
    ["lint-imports"],
    ["javascript"],
)


def install(extra: str) -> None:
    """Does nothing if this extra is installed and pyproject.toml has not changed since."""
    stamp = VENV / f"installed-{extra or 'base'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.is_file() and stamp.read_text() == wanted:
        return
    print(f"Installing into {VENV}. This takes a few minutes, once.", file=sys.stderr)
    try:
        venv.create(VENV, with_pip=True)
    except (subprocess.CalledProcessError, OSError, SystemExit):
        sys.exit(f"Could not create {VENV}. On Debian and Ubuntu: apt install python3-venv")
    pip = [str(SCRIPTS / "python"), "-m", "pip", "--disable-pip-version-check", "--quiet"]
    target = f".[{extra}]" if extra else "."
    if subprocess.call([*pip, "install", "--editable", target], cwd=ROOT, stdout=sys.stderr):
        sys.exit("pip failed: see its message above, check the network, and run this again.")
    stamp.write_text(wanted)
    if extra == "test,lint":
        (VENV / "installed-test").write_text(wanted)


def call(program: str, *arguments: str, cwd: Path | None = None) -> int:
    with subprocess.Popen([str(SCRIPTS / program), *arguments], cwd=cwd) as child:
        # Ctrl-C reaches the child by itself, and the child decides how to end.
        signal.signal(signal.SIGINT, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: child.terminate())
        return child.wait()


def lint(tool: str, *arguments: str) -> int:
    program = ["python", ".ci/javascript/check.py"] if tool == "javascript" else [tool]
    return call(*program, *arguments, cwd=ROOT)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"cogmeter needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if not arguments:
        sys.exit(__doc__)
    if arguments[0] == "test":
        install("test")
        # The tests start hundreds of processes, and each would compile the package again.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        # Slow tests wait on other processes, so more workers than cores still pay.
        workers = f"--numprocesses={2 if '--quick' in arguments else 5}"
        # A file stays with one worker, which makes its fixtures once. conftest.py gives the order.
        by_file = ("--dist=loadfile", "--no-loadscope-reorder")
        return call("pytest", workers, *by_file, *arguments[1:], cwd=ROOT)
    if arguments[0] == "lint":
        chosen, tools = arguments[1:], sorted({check[0] for check in CHECKS})
        if chosen and chosen[0] not in tools:
            sys.exit(
                f"There is no check named {chosen[0]!r}. Name one of {', '.join(tools)}, or none."
            )
        install("test,lint")
        checks = [chosen] if chosen else CHECKS
        return max(lint(*check) for check in checks)
    install("")
    return call("cogmeter", *arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
