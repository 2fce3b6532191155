"""Checks the versions, the configuration, ONNX Runtime and the models."""

import platform
import re
import sys
import sysconfig
from collections.abc import Iterator
from importlib import metadata

from cogmeter.daemon.doctor.check import Line, Setup
from cogmeter.daemon.doctor.redaction import HIDDEN
from cogmeter.errors import UserError

_MAIN_LIBRARIES = (
    *("numpy", "scipy", "onnxruntime", "pylsl", "aiomqtt", "paho-mqtt", "amqtt", "aiohttp"),
    *("pydantic", "mne", "scikit-learn"),
)
_EXTRAS = ("brainflow", "torch", "antio", "pymatreader", "dask")
_ELECTRODES = ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2")
_RATE_HZ = 256
_SIGNAL_S = 8


def check_versions() -> Iterator[Line]:
    """Reads what is installed, and imports none of it."""
    # The rest of a kernel's release is free text, and may name whoever built it.
    release = re.split(r"[^\d.]", platform.release())[0]
    system = f"{platform.system()} {release}"
    if sys.platform == "linux":
        system += f", {' '.join(platform.libc_ver()).strip() or 'no glibc'}"
    python = f"Python {platform.python_version()} ({sysconfig.get_platform()})"
    yield Line("ok", f"cogmeter {_version('cogmeter')}, {python}, {system}.")
    found = {name: _version(name) for name in _MAIN_LIBRARIES}
    yield Line("ok", ", ".join(f"{name} {x}" for name, x in found.items() if x) + ".")
    if missing := [name for name, version in found.items() if not version]:
        remedy = "In the clone of cogmeter, run: pip install ."
        yield Line("FAIL", f"Not installed: {', '.join(missing)}. {remedy}")
    extras = ", ".join(f"{name} {_version(name) or 'not installed'}" for name in _EXTRAS)
    yield Line("ok", f"Optional: {extras}.")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def check_configuration(setup: Setup) -> Iterator[Line]:
    """Whether `run` would accept the settings, and the token, profiles and montages in them."""
    from cogmeter.console.address import read_token
    from cogmeter.sources.channel_plan import check_choices

    try:
        settings = setup.load()
        token = settings.http_token.get_secret_value() if settings.http_token else None
        read_token(token, settings.http_token_file)
        for headset in settings.headsets or (settings.defaults,):
            check_choices(headset.profile, headset.montage)
    except UserError as error:
        text = setup.redact(str(error))
        whole = " `cogmeter run` with the same options shows what is hidden." * (HIDDEN in text)
        yield Line("FAIL", text + whole)
        return
    given = sorted(key.replace("tables", "headsets") for key in settings.model_fields_set)
    yield Line("ok", f"It sets {', '.join(given)}." if given else "All settings are the defaults.")


def check_onnx_runtime(_: Setup) -> Iterator[Line]:
    """Whether it loads, and the shipped model turns a few seconds of noise into estimates."""
    import numpy as np

    from cogmeter.eeg import SignalInfo
    from cogmeter.kinds import has_load
    from cogmeter.models.bundle import load_model
    from cogmeter.models.inference import load_onnx_runtime
    from cogmeter.scoring.pipeline import Pipeline

    load_onnx_runtime()
    pipeline = Pipeline([load_model("workload")], baseline_seconds=2)
    pipeline.begin(SignalInfo(_ELECTRODES, _RATE_HZ))
    n_samples = _SIGNAL_S * _RATE_HZ
    noise_uv = np.random.default_rng(0).normal(size=(n_samples, len(_ELECTRODES)))
    # Summed, so that its power falls with frequency as that of EEG does, and not as muscle's.
    messages = pipeline.push(2 * noise_uv.cumsum(axis=0), np.arange(n_samples) / _RATE_HZ)
    if any(has_load(x) and x["state"] == "ok" for x in messages):
        yield Line("ok", "It loads, and the shipped model scores a test signal.")
    else:
        yield Line(
            "FAIL",
            "It loads, but the shipped model gives no estimate for a test signal. Install "
            "cogmeter again, in a new environment.",
        )


def check_models(setup: Setup) -> Iterator[Line]:
    """Whether each model that the configuration names can be loaded."""
    from cogmeter.models.bundle import load_model
    from cogmeter.people.catalogue import NO_MODEL

    settings = setup.settings()
    names = {name for x in settings.headsets or (settings.defaults,) for name in x.models}
    kinds = sorted(load_model(name).kind for name in sorted(names - {NO_MODEL})) or [NO_MODEL]
    yield Line("ok", f"The configured models load: {', '.join(kinds)}.")
