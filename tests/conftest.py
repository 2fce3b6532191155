"""What every test shares: LSL kept on this machine, seeded properties, and outside data.

`--quick` leaves out the slow folders and files, the files that use a slow helper, the tests that
read the public recordings, and whatever is marked `slow`. What is marked `full` runs only with
`--full`, or if its file is named on the command line.
"""

import atexit
import gc
import os
import re
import tempfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from cogmeter.process.liblsl import loopback_config
from support.processes import LSL_PORTS
from support.requirements import require

TESTS = Path(__file__).resolve().parent
SLOW_FOLDERS = ("end_to_end", "examples", "training")
# These score minutes of signal, or import a large library.
SLOW_FILES = {
    "cli": ("output_files",),
    "daemon": ("learnt_models",),
    "demo": ("wearer",),
    "dsp": ("design",),
    "features": ("wakefulness", "wsst"),
    "people": ("history_care", "trend"),
    "review": ("export", "report"),
    "scoring": ("assr", "bad_signal", "feature_stream", "learning", "rest", "window"),
    "sources": (
        "evoked",
        "field_files",
        "field_text",
        "field_variations",
        "long_recordings",
        "lsl_library",
        "recordings",
        "simulator",
    ),
    "tests": ("fuzz_text", "private_names"),
}
# These helpers start processes, servers, LSL streams or a browser.
SLOW_HELPER = re.compile(
    r"^from support\.(browser|console|containers|lsl|mosquitto|processes|rig) ", re.MULTILINE
)

# liblsl reads this once, at its first use, and child processes inherit it. Each worker has a
# session of its own, or a daemon could take another test's markers for its amplifier's.
_lsl_folder = tempfile.TemporaryDirectory(prefix="cogmeter-tests-")
atexit.register(_lsl_folder.cleanup)
_lsl_config = Path(_lsl_folder.name, "lsl_api.cfg")
_lsl_config.write_text(loopback_config(f"tests-{os.getpid()}", LSL_PORTS))
os.environ["LSLAPICFG"] = str(_lsl_config)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
for _name in [name for name in os.environ if name.startswith("COGMETER_")]:
    del os.environ[_name]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only the tests that take a moment")
    parser.addoption("--full", action="store_true", help="also the tests that are marked `full`")


def pytest_configure(config):
    # The daemon trains and makes reports at this priority. Beside busy workers of the usual
    # priority, that would take minutes.
    if hasattr(config, "workerinput") and hasattr(os, "nice"):
        os.nice(10)


def pytest_report_header(config):
    if not config.getoption("full"):
        return "--full adds the guides, the comparison recipes and the longest tests"
    return None


def pytest_ignore_collect(collection_path, config):
    # Slow files are not even imported, because their libraries take seconds to load.
    source = collection_path.read_text("utf-8") if collection_path.match("test_*.py") else ""
    if "\npytestmark = pytest.mark.full\n" in source and not config.getoption("full"):
        return True
    if not config.getoption("quick"):
        return None
    if collection_path.parent == TESTS and collection_path.name in SLOW_FOLDERS:
        return True
    if collection_path.stem.removeprefix("test_") in SLOW_FILES.get(
        collection_path.parent.name, ()
    ):
        return True
    if SLOW_HELPER.search(source):
        return True
    return None  # False would overrule pytest's own reasons to ignore a path.


def pytest_collection_modifyitems(config, items):
    left_out = set()
    if config.getoption("quick"):
        left_out |= {
            x for x in items if "shared_data" in x.fixturenames or x.get_closest_marker("slow")
        }
    if not config.getoption("full"):
        named = {Path(argument.partition("::")[0]).resolve() for argument in config.args}
        left_out |= {x for x in items if x.get_closest_marker("full") and x.path not in named}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = sorted((x for x in items if x not in left_out), key=lambda x: _turn(x.path))


@cache
def _turn(path):
    """Files that wait for other processes go first, so that the run ends with every core busy."""
    helpers = SLOW_HELPER.findall(path.read_text("utf-8"))
    return "browser" not in helpers, not helpers, path.parent.name not in SLOW_FOLDERS


def pytest_collection_finish():
    gc.freeze()  # Or each collection of garbage would go through all the libraries again.


@pytest.fixture(scope="session")
def shared_data():
    """The public recordings, which lie beside the checkout and are not part of it."""
    folder = TESTS.parents[1] / "shared" / "data"
    require(folder.is_dir(), "the public recordings are not in ../shared/data")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _no_real_people(tmp_path_factory):
    os.environ["COGMETER_DATA_DIR"] = str(tmp_path_factory.mktemp("data"))
