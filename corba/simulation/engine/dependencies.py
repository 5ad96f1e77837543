"""Turning the ids in `after` into positions."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

from topology.errors import InputError, did_you_mean
from topology.text.places import quoted

_MOST_SHOWN = 6  # of a cycle's ids


def positions_after(ids: Sequence[str], after: Sequence[Sequence[str]], places: Sequence[str]) -> list[tuple[int, ...]]:
    """For each coflow, where those that it comes after stand. An error names the place of the coflow at fault.

    >>> positions_after(["map", "reduce"], [(), ("map",)], ["line 2", "line 3"])
    [(), (0,)]
    """
    numbers: dict[str, list[int]] = {}
    for number, name in enumerate(ids):
        numbers.setdefault(name, []).append(number)
    for earlier, place in zip(after, places, strict=True):
        for name in earlier:
            if name not in numbers:
                raise InputError(place, f"no coflow {quoted(name)} to come after{did_you_mean(name, numbers)}")
            if len(numbers[name]) > 1:
                raise InputError(
                    place, f"{len(numbers[name])} coflows are called {quoted(name)}; give each its own name"
                )
    positions = [tuple(numbers[name][0] for name in earlier) for earlier in after]
    try:
        TopologicalSorter({number: earlier for number, earlier in enumerate(positions) if earlier}).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = [quoted(ids[number]) for number in cycle]
        shown[_MOST_SHOWN:-1] = ["..."] if len(shown) > _MOST_SHOWN + 1 else []
        raise InputError(places[cycle[0]], f"a cycle, so none could start: {' after '.join(shown)}") from None
    return positions
