"""A compiled library that cannot be loaded says what to install."""

import importlib.util
import sys

import pytest

from cogmeter.errors import UserError
from cogmeter.process import native

NO_DLL = ImportError("DLL load failed while importing x: The specified module could not be found.")
OLD_GLIBC = "/lib/libc.so.6: version `GLIBC_2.34' not found (required by liblsl.so)"


@pytest.mark.parametrize(
    ("system", "error", "remedy"),
    [
        ("win32", NO_DLL, "vc_redist.x64.exe"),
        ("win32", ModuleNotFoundError("No module named 'onnx'"), "--force-reinstall onnx "),
        ("linux", ImportError(OLD_GLIBC), "Debian 12, Ubuntu 22.04 or later"),
    ],
)
def test_the_remedy_fits_the_platform_and_the_cause(monkeypatch, system, error, remedy):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        message = str(native.load_error(error, "ONNX", "onnx"))
    assert remedy in message
    assert str(error) in message


@pytest.mark.parametrize(
    ("module", "package"), [("inference", "onnxruntime"), ("graph_check", "onnx")]
)
def test_the_modules_that_import_onnx_say_it(monkeypatch, module, package):
    spec = importlib.util.find_spec(f"cogmeter.models.{module}")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(UserError, match=f"could not be loaded.* --force-reinstall {package} "):
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


@pytest.mark.parametrize(
    ("system", "refusal", "remedy"),
    [
        ("win32", OSError("Could not find module 'lsl.dll'"), "vc_redist.x64.exe"),
        ("win32", None, "PYLSL_LIB to the path of lsl.dll"),
        ("linux", OSError(OLD_GLIBC), "glibc 2.35 or later, and this is"),
        ("linux", None, "PYLSL_LIB to the path of liblsl.so"),
    ],
)
def test_liblsl_gives_the_loaders_words_not_pylsls_guess(monkeypatch, system, refusal, remedy):
    error = RuntimeError("pylsl's guess\nand its advice")
    error.__context__ = refusal or StopIteration()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        message = str(native.liblsl_error(error))
    assert remedy in message
    cause = refusal or "pylsl's guess"
    assert message.endswith(f"(The cause: {cause})")
