"""What a stop signal does outside an event loop.

This is imported before anything slow, so it imports nothing slow itself.
"""

import atexit
import os
import signal
import sys
from collections.abc import Callable, Sequence

if sys.platform == "win32":
    STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)
else:
    STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

LIVE_COMMANDS = ("demo", "hub", "replay", "run")
"""These run until they are stopped, so for them a stop is a success."""


def stopped_status(number: int) -> int:
    """The exit status of any other command that is stopped: what a shell gives for the signal.

    Ctrl+Break counts as Ctrl+C.
    """
    return 143 if number == signal.SIGTERM else 130


def command_name(arguments: Sequence[str]) -> str | None:
    """The subcommand in the line after `cogmeter`. No option before it takes a value."""
    return next((each for each in arguments if not each.startswith("-")), None)


def exit_on_signal() -> None:
    """Make a stop signal end the process at once, for the time that it has nothing open.

    An exception would not do: inside an import, libraries swallow it or turn it into another.
    """
    is_live = command_name(sys.argv[1:]) in LIVE_COMMANDS
    _handle(lambda number, _: os._exit(0 if is_live else stopped_status(number)))
    # Python puts back the default handlers as it shuts down, and they would change the status.
    atexit.register(_handle, signal.SIG_IGN)


def interrupt_on_signal() -> list[int]:
    """Make every stop signal raise KeyboardInterrupt, so that files and workers are cleaned up.

    The list gains the number of each signal that arrives.
    """
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def on_unraisable(error: "sys.UnraisableHookArgs") -> None:
        # The signal landed in a finaliser, where Python would print it and carry on.
        if error.exc_type is KeyboardInterrupt and received:
            os._exit(stopped_status(received[0]))
        sys.__unraisablehook__(error)

    _handle(interrupt)
    sys.unraisablehook = on_unraisable
    return received


def _handle(handler: Callable[..., object] | signal.Handlers) -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, handler)
