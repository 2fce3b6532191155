"""Runs ESLint and `tsc --checkJs` on every JavaScript file that exempt.txt does not list.

python3 .ci/javascript/check.py [FOLDER]    the default is the whole checkout
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PACKAGES = HERE / "node_modules"
EXEMPT = {x for x in (HERE / "exempt.txt").read_text("utf-8").splitlines() if not x.startswith("#")}
TSC_OPTIONS = (
    "--allowJs --checkJs --strict --noEmit --skipLibCheck --pretty false "
    "--target es2023 --module preserve --moduleDetection force"
)
NO_NODE = (
    "JavaScript was not checked, because Node.js or npm is missing. Install Node.js 24 from "
    "https://nodejs.org, or run one of the other checks, as in: python3 run.py lint mypy"
)


def find_program(name: str) -> str:
    return shutil.which(name) or sys.exit(NO_NODE)


def install() -> None:
    """Does nothing if the lock file has not changed since the last time."""
    stamp, wanted = PACKAGES / "installed.json", (HERE / "package-lock.json").read_bytes()
    if stamp.is_file() and stamp.read_bytes() == wanted:
        return
    if subprocess.call([find_program("npm"), "ci", "--no-audit", "--no-fund"], cwd=HERE):
        sys.exit("npm failed: see its message above. It needs the network, and a recent Node.js.")
    stamp.write_bytes(wanted)


def files_to_check(root: Path) -> list[str]:
    found = []
    for folder, subfolders, names in os.walk(root):
        # A Python environment holds other people's scripts, whatever its name is.
        is_foreign = "pyvenv.cfg" in names or Path(folder).name in (".git", "node_modules")
        if is_foreign:
            subfolders.clear()
        else:
            found += [Path(folder, x) for x in names if x.endswith((".js", ".mjs", ".cjs"))]
    return sorted({path.relative_to(root).as_posix() for path in found} - EXEMPT)


def passes_eslint(root: Path, files: list[str]) -> bool:
    eslint = [find_program("node"), str(PACKAGES / "eslint/bin/eslint.js")]
    options = ["--config", str(HERE / "eslint.config.js"), "--max-warnings", "0"]
    return subprocess.call([*eslint, *options, *files], cwd=root) == 0


def passes_tsc(root: Path, files: list[str]) -> bool:
    """tsc also checks every file that is imported, so its errors in exempt files are dropped."""
    tsc = [find_program("node"), str(PACKAGES / "typescript/bin/tsc"), *TSC_OPTIONS.split()]
    run = subprocess.run([*tsc, *files], cwd=root, stdout=subprocess.PIPE, encoding="utf-8")
    errors = re.findall(r"^\S.*(?:\n .*)*", run.stdout, re.MULTILINE)  # Details are indented.
    kept = [error for error in errors if error.partition("(")[0] not in EXEMPT]
    for error in kept:
        print(error)
    has_crashed = run.returncode != 0 and not errors
    return not (kept or has_crashed)


def main(root: Path) -> int:
    install()
    files = files_to_check(root)
    if files and not all([passes_eslint(root, files), passes_tsc(root, files)]):
        return 1
    print(f"JavaScript files that pass ESLint and tsc: {len(files)}")
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else HERE.parents[1]))
