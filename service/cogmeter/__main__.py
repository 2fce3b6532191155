"""`cogmeter` and `python -m cogmeter`."""

import os

from cogmeter.process.stopping import exit_on_signal


def main() -> None:
    exit_on_signal()  # First, because the command line takes a moment to import.
    # Our matrices are small, so BLAS threads would only spin. NumPy reads these as it is imported.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from cogmeter.cli import main as command_line

    command_line.main()


if __name__ == "__main__":
    main()
