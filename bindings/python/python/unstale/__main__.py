"""The `unstale` command."""

import signal
import sys

from ._native import run_command


def main() -> int:
    # Python's handler would only set a flag, which native code never looks at.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return run_command(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
