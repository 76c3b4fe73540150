"""What spinloop raises and warns of."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file or a setting cannot be used. The message names the cause and the mend."""


class CheckError(InputError):
    """A sequence would fail a check on its scanner."""


class InputWarning(UserWarning):
    """The input was used, but a part of it is doubtful or has no effect."""


class AccuracyWarning(UserWarning):
    """The result may be further from the right answer than the tolerance asked for."""


def unknown(what: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the closest one as the mend."""
    names = sorted(choices)
    close = get_close_matches(name.lower(), names, n=1)
    hint = f"Did you mean '{close[0]}'? " if close else ""
    return InputError(f"Unknown {what} '{name}'. {hint}The choices are: {', '.join(names)}.")
