"""What miate raises and warns, and helpers that word it."""

import difflib
from collections.abc import Hashable, Iterable, Sequence

# By argument: the most that it may be, and how much is of use.
_MOST = {
    "m": (100_000, "A few hundred imputations leave next to no Monte Carlo error"),
    "replicates": (1_000_000, "A few thousand settle an interval"),
}


class MiateError(Exception):
    """The base of every error that miate raises."""


class MiateWarning(UserWarning):
    """The base of every warning that miate gives."""


def raise_all(problems: Sequence[str]) -> None:
    """Raise one error that lists every problem, if there is any."""
    problems = list(dict.fromkeys(problems))
    if len(problems) == 1:
        raise MiateError(problems[0])
    if problems:
        raise MiateError(f"{len(problems)} problems:\n" + "\n".join(f"- {p}" for p in problems))


def suggest(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the known name nearest to `name`, or nothing."""
    by_folded = {str(candidate).casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def require_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a `value` of `argument` that is not among `choices`."""
    choices = list(choices)
    if not isinstance(value, Hashable) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise MiateError(f"{argument}={value!r} is not known. Use one of {listed}.")


def require_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse a `value` of `argument` that is not a whole number of at least `least`.

    `m` and `replicates` have an upper limit too.
    """
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise MiateError(f"{argument}={value!r} must be a whole number of at least {least}.")
    if argument in _MOST and value.__index__() > _MOST[argument][0]:
        most, enough = _MOST[argument]
        raise MiateError(f"{argument}={value} is over the limit of {most:,}. {enough}: use fewer.")


def require_one_column(argument: str, value: object) -> None:
    """Refuse several names where `argument` takes one. A tuple can be a single column's label."""
    if isinstance(value, list | set | dict):
        raise MiateError(
            f"{argument}={value!r} must be one column. Give one name, or combine several first."
        )
