"""The `hashkv` command. It is the same Rust code as the stand-alone program."""

import signal
import sys

from hashkv import _native


def main() -> int:
    """Run the command and return its exit status."""
    # Python's own SIGINT handler would delay Ctrl-C until the command had finished.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.run_command(["hashkv", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
