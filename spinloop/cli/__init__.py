"""The command line. Heavy modules are imported by the commands, so that `--help` is quick."""

import signal
import sys

from spinloop.cli.commands import app
from spinloop.errors import CheckError, InputError


def main() -> None:
    """Exit status: 0 done, 1 a check failed, 2 bad input."""
    # A plain kill then unwinds like Ctrl-C, which removes what was half written.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        app()
    except (InputError, OSError) as error:
        message = "".join(character if character.isprintable() else " " for character in str(error))
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(1 if isinstance(error, CheckError) else 2)
    except MemoryError as error:
        print(f"Error: out of memory. {error} Use fewer voxels, coils or frames.", file=sys.stderr)
        sys.exit(2)
