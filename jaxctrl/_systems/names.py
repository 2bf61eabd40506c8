"""The names of a system's inputs and outputs, and finding channels by them.

A signal of several channels has the names `u[0]`, `u[1]` and so on. An empty name is none.
"""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

Names = tuple[str, ...] | None
NamesLike = str | Sequence[str]
"""One name, or several."""

_CHANNEL = re.compile(r"(.+)\[(\d+)\]", re.DOTALL)


class SignalNames(NamedTuple):
    inputs: Names = None
    outputs: Names = None


UNNAMED = SignalNames()


def is_by_name(index: Any) -> bool:
    """Whether channels are picked by a name or by a list of them, and not by position."""
    items = index if isinstance(index, list | tuple) else [index]
    return bool(items) and all(isinstance(item, str) for item in items)


def listed(role: str, names: NamesLike) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, Iterable) or not all(isinstance(x, str) for x in names):
        raise TypeError(f"{role} must be a name or a list of names, not {names!r}")
    return tuple(map(str, names))


def channels_of(name: str, count: int) -> tuple[str, ...]:
    return (name,) if count == 1 else tuple(f"{name}[{k}]" for k in range(count))


def signal_of(channel: str) -> str:
    """The name without its index."""
    return match[1] if (match := _CHANNEL.fullmatch(channel)) else channel


def as_names(role: str, names: NamesLike | None, count: int) -> Names:
    """A name for each of `count` channels."""
    if names is None:
        return None
    names = listed(role, names)
    names = channels_of(names[0], count) if len(names) == 1 and names[0] else names
    if len(names) != count:
        raise ValueError(f"the system has {count} {role}, but {len(names)} names: {list(names)}")
    return names if any(names) else None


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    signals = sorted({x for channel in known for x in (channel, signal_of(channel)) if x})
    folded = {x.casefold(): x for x in signals}
    if close := difflib.get_close_matches(name.casefold(), folded, 1, 0.4):
        return f"did you mean {folded[close[0]]!r}?"
    shown = sorted(set(map(signal_of, signals)))
    return f"there are {', '.join(map(repr, shown[:12]))}" if shown else "there are no names"


def find_channels(role: str, wanted: NamesLike, known: Sequence[str] | None) -> list[int]:
    """The places of those names among the `known` ones. A signal stands for all its channels."""
    known, places = known or (), []
    for name in listed(f"{role}s", wanted):
        found = [k for k, x in enumerate(known) if x and name in (x, signal_of(x))]
        if not found:
            raise ValueError(f"there is no {role} named {name!r}; {nearest(name, known)}")
        if len({known[k] for k in found}) < len(found):
            raise ValueError(f"several {role}s are named {name!r}; pick one by its number")
        if len(found) > 1:
            found.sort(key=lambda k: (len(known[k]), known[k]))
        places += found
    return places


def picked(names: Names, places: Iterable[int]) -> Names:
    return None if names is None else tuple(names[k] for k in places)


def stacked_names(names: Sequence[Names], counts: Sequence[int]) -> Names:
    """The names of several groups of channels, one after another."""
    joined = tuple(x for part, k in zip(names, counts, strict=True) for x in part or ("",) * k)
    return joined if any(joined) else None


def shared_names(names: Iterable[Names]) -> Names:
    """The names on which all those that are given agree, channel by channel."""
    given = [part for part in names if part]
    if len(set(map(len, given))) != 1:
        return None
    each = [set(column) - {""} for column in zip(*given, strict=True)]
    return stacked_names([tuple(x) if len(x) == 1 else None for x in each], [1] * len(each))


def described(names: SignalNames) -> list[str]:
    """Lines for a printed system."""
    return [f"  {role}: {', '.join(x)}" for role, x in names._asdict().items() if x]
