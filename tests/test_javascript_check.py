"""The check of new JavaScript files, on a folder that holds the old ones too."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from support.processes import Child
from support.requirements import require

ROOT = Path(__file__).resolve().parents[1]
CHECK = ROOT / ".ci" / "javascript" / "check.py"
LIB = "service/cogmeter/console/static/lib"
SOUND = """import { el } from "./dom.js";

/** @param {string} name */
export const greeting = (name) => el("p", {}, name.trim());
"""


def check(folder, **options):
    with Child(sys.executable, CHECK, folder, **options) as run:
        return run.finish(), "\n".join(run.out + run.err)


@pytest.mark.installs
@pytest.mark.parametrize(
    ("source", "fault"),
    [
        (SOUND, None),
        (SOUND + "const unused = 1;\n", "no-unused-vars"),
        (SOUND + "greeting(1);\n", "'number' is not assignable to parameter of type 'string'"),
    ],
    ids=["sound", "eslint", "tsc"],
)
def test_a_new_file_is_checked_and_an_old_one_that_it_imports_is_not(tmp_path, source, fault):
    require(shutil.which("npm"), "Node.js is not installed")
    (lib := tmp_path / LIB).mkdir(parents=True)
    shutil.copy(ROOT / LIB / "dom.js", lib)
    (lib / "new.js").write_text(source)
    status, output = check(tmp_path)
    assert status == (1 if fault else 0), output
    assert (fault or "pass ESLint and tsc: 1") in output
    assert "dom.js" not in output


def test_without_node_it_says_what_to_install(tmp_path):
    (tmp_path / "new.js").write_text(SOUND)
    status, output = check(tmp_path, env={**os.environ, "PATH": str(tmp_path)})
    assert (status, "Install Node.js" in output, "Traceback" in output) == (1, True, False)


def test_every_exempt_file_exists_so_that_no_new_one_can_take_its_name():
    _, *names = CHECK.with_name("exempt.txt").read_text("utf-8").splitlines()
    assert [name for name in names if not (ROOT / name).is_file()] == []
