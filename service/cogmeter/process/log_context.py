"""Names the headset in the log, where a daemon serves several."""

import logging
from contextvars import ContextVar

HEADSET: ContextVar[str | None] = ContextVar("headset", default=None)
"""The id of the headset being served. Tasks inherit it, but a thread must be given it."""


class HeadsetFormatter(logging.Formatter):
    """Puts `[id]` before each message that is logged while `HEADSET` is set."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        if headset_id := HEADSET.get():
            record.message = f"[{headset_id}] {record.message}"
        return super().formatMessage(record)
