"""A compiled library that cannot be loaded says what to install."""

import importlib.util
import sys

import pytest

from cogmeter.errors import UserError
from cogmeter.models.bundle import load_model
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


def test_the_module_that_imports_onnx_says_it(monkeypatch):
    spec = importlib.util.find_spec("cogmeter.models.graph_check")
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(UserError, match=r"could not be loaded.* --force-reinstall onnx "):
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


def test_only_a_model_that_needs_onnx_runtime_says_that_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    linear, network = load_model("workload"), load_model("workload-tt")
    linear.classifier(linear.manifest.layouts[0])
    with pytest.raises(UserError, match=r"could not be loaded.* --force-reinstall onnxruntime "):
        network.classifier(network.manifest.layouts[0])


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
