"""What a check is given, and what it gives back."""

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from cogmeter.daemon.doctor.redaction import private_texts, redact

if TYPE_CHECKING:
    from cogmeter.daemon.settings import Settings


class Line(NamedTuple):
    """A pass, or a cause with its remedy. Only `FAIL` changes the exit status."""

    status: Literal["ok", "note", "skip", "FAIL"]
    text: str


class Skipped(Exception):
    """The check needs something that another line reports as failed."""


class Setup:
    """The configuration under test. Several checks may use it at once.

    `options` is the command line: `config`, and the keywords of `load_settings`.
    """

    def __init__(self, options: Mapping[str, str]) -> None:
        self.options = dict(options)
        self._settings: Settings | None = None
        self._lock = threading.Lock()

    def load(self) -> "Settings":
        """The settings as `run` would read them, or its `UserError`."""
        from cogmeter.daemon.config import load_settings

        with self._lock:
            if self._settings is None:
                options = dict(self.options)
                config = options.pop("config", None)
                self._settings = load_settings(Path(config) if config else None, **options)
            return self._settings

    def settings(self) -> "Settings":
        """As `load`, but raises `Skipped`, so that a broken configuration fails only once."""
        try:
            return self.load()
        except Exception:
            raise Skipped("It needs the configuration. Fix that first.") from None

    def settings_if_valid(self) -> "Settings | None":
        """For a check that is of use without them too."""
        try:
            return self.settings()
        except Skipped:
            return None

    def redact(self, text: str) -> str:
        """A text from elsewhere in cogmeter or from a library, made fit for a bug report."""
        return redact(text, private_texts(self.options))
