"""`cogmeter` and `python -m cogmeter`."""

from cogmeter.process.stopping import exit_on_signal


def main() -> None:
    exit_on_signal()  # First, because the command line takes a moment to import.
    from cogmeter.cli import main as command_line

    command_line.main()


if __name__ == "__main__":
    main()
