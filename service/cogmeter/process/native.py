"""What to install when a compiled library cannot be loaded."""

import platform
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cogmeter.errors import UserError

_LOADER_FAILURE = re.compile(r"DLL load failed|GLIBC|CXXABI|shared object file|dlopen\(")
_VISUAL_CPP = (
    "Install the newest Microsoft Visual C++ Redistributable, from "
    "https://aka.ms/vs/17/release/vc_redist.x64.exe"
)
_LIBLSL_RELEASE = (
    "from https://github.com/sccn/liblsl/releases and set the environment variable PYLSL_LIB to "
    "the path of"
)


@contextmanager
def loading(library: str, package: str) -> Iterator[None]:
    """Turn a failed import in the block into a UserError with this platform's remedy.

    `library` is what the message calls it, such as "ONNX Runtime", and `package` its name for pip.
    """
    try:
        yield
    except (ImportError, OSError) as error:
        raise load_error(error, library, package) from error


def is_loader_failure(error: BaseException) -> bool:
    """Whether the operating system refused to load a module that is installed."""
    return bool(_LOADER_FAILURE.search(str(error)))


def load_error(error: BaseException, library: str, package: str | None = None) -> UserError:
    """The message for a library that could not be imported. The names are as for `loading`."""
    remedy = "Install cogmeter again, in a new environment."
    if package:
        remedy = f"Install it again: pip install --force-reinstall {package}"
    if sys.platform == "win32" and not isinstance(error, ModuleNotFoundError):
        remedy = _VISUAL_CPP
    elif re.search("GLIBC|CXXABI", str(error)):
        remedy = (
            "It was built for a newer Linux than this one. Use Debian 12, Ubuntu 22.04 or later, "
            "or the Docker image."
        )
    return UserError(f"{library} could not be loaded. {remedy} (The cause: {_cause(error)})")


def liblsl_error(error: BaseException) -> UserError:
    """The message for what `import pylsl` raised: liblsl is missing, or could not be loaded."""
    if isinstance(error, ImportError):
        return load_error(error, "The LSL library (liblsl)", "pylsl")
    # pylsl hides the loader's own words behind a guess of its own.
    refusal = error.__context__ if isinstance(error.__context__, OSError) else None
    if sys.platform == "win32":
        remedy = f"{_VISUAL_CPP} If PYLSL_LIB is set, it must name a 64-bit lsl.dll."
        if not refusal:
            remedy = f"Install it {_LIBLSL_RELEASE} lsl.dll."
    elif sys.platform == "darwin":
        remedy = f"Install it {_LIBLSL_RELEASE} the library."
    elif platform.machine() == "aarch64":
        remedy = (
            "On ARM64 it comes with MNE-LSL: pip install --force-reinstall --no-deps mne-lsl. "
            "If PYLSL_LIB is set, it must name a liblsl.so for ARM64."
        )
    else:
        system = f"{platform.machine()} with {' '.join(platform.libc_ver()).strip() or 'musl'}"
        remedy = (
            f"pylsl includes it only for x86_64 with glibc 2.35 or later, and this is {system}. "
            f"Install a build for this system {_LIBLSL_RELEASE} liblsl.so."
        )
    return UserError(
        f"The LSL library (liblsl) could not be loaded. {remedy} "
        f"(The cause: {_cause(refusal or error)})"
    )


def _cause(error: BaseException) -> str:
    lines = str(error).strip().splitlines() or [type(error).__name__]
    line = next(filter(_LOADER_FAILURE.search, lines), lines[0])
    return line.partition(" Please ")[0]
