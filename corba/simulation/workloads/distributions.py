"""Distributions by name, such as `uniform:low=1,high=8`."""

import inspect
import math
from collections.abc import Callable
from random import Random

from topology.errors import InputError, did_you_mean
from topology.text.numbers import split_quantity
from topology.text.places import quoted

Draw = Callable[[Random], float]
Parse = Callable[[str], float]

_PLAIN = {"sigma", "shape"}  # the parameters that have no unit


def parse_number(text: str) -> float:
    quantity = split_quantity(text.strip())
    if quantity is None or quantity[1] or not math.isfinite(quantity[0]):
        raise InputError("", f"{quoted(text)} is not a number")
    return float(quantity[0])


def _fixed(value: float) -> Draw:
    return lambda _: value


def _uniform(low: float, high: float) -> Draw:
    return lambda random: random.uniform(low, high)


def _loguniform(low: float, high: float) -> Draw:
    return lambda random: low * (high / low) ** random.random()


def _exponential(mean: float) -> Draw:
    return lambda random: random.expovariate(1 / mean)


def _lognormal(mean: float, sigma: float = 1.0) -> Draw:
    if sigma > 10:
        raise InputError("", "sigma is that of the natural logarithm; give one up to 10")
    return lambda random: mean * random.lognormvariate(-(sigma**2) / 2, sigma)


def _pareto(mean: float, shape: float = 1.5) -> Draw:
    if shape <= 1:
        raise InputError("", "a Pareto distribution has a mean only if its shape is above 1")
    return lambda random: mean * (shape - 1) / shape * random.paretovariate(shape)


NAMED: dict[str, Callable[..., Draw]] = {
    "fixed": _fixed,
    "uniform": _uniform,
    "loguniform": _loguniform,
    "exponential": _exponential,
    "lognormal": _lognormal,
    "pareto": _pareto,
}


def form_of(name: str) -> str:
    """
    >>> form_of("pareto")
    'pareto:mean=X,shape=X'
    """
    return f"{name}:{','.join(f'{key}=X' for key in inspect.signature(NAMED[name]).parameters)}"


def parse_distribution(text: str, parse: Parse = parse_number, *, is_whole: bool = False) -> Draw:
    """A lone value stands for itself. `parse` reads the values that have a unit. If `is_whole`, draws are 1 or more.

    >>> parse_distribution("uniform:low=2,high=4", is_whole=True)(Random(0)), parse_distribution("1.5")(Random(0))
    (4, 1.5)
    """
    name, _, rest = text.strip().lower().partition(":")
    if not name[:1].isalpha():
        name, words = "fixed", [text]
    elif name in NAMED:
        words = text.partition(":")[2].split(",") if rest else []
    else:
        forms = ", ".join(map(form_of, NAMED))
        raise InputError("", f"no distribution {quoted(name)}{did_you_mean(name, NAMED)}; give a value, or {forms}")
    values = _parameters(name, words, parse)
    if values.get("low", 0) > values.get("high", math.inf):
        raise InputError("", "low is above high")
    if is_whole and "low" in values:  # so that both ends are as likely as their neighbours
        values = {"low": max(values["low"], 1) - 0.5, "high": max(values["high"], 1) + 0.5}
    draw = NAMED[name](**values)
    return (lambda random: max(round(draw(random)), 1)) if is_whole else draw


def _parameters(name: str, words: list[str], parse: Parse) -> dict[str, float]:
    """Their keys may be left out."""
    wanted, values = inspect.signature(NAMED[name]).parameters, dict[str, float]()
    for place, word in enumerate(words):
        key, _, text = word.rpartition("=")
        key = key.strip().lower() or [*wanted, ""][min(place, len(wanted))]
        if key not in wanted or key in values:
            raise InputError("", f"{quoted(word)} does not fit the form {form_of(name)}")
        values[key] = (parse_number if key in _PLAIN else parse)(text)
        if not (values[key] > 0 or (name, key, values[key]) == ("uniform", "low", 0)):
            raise InputError("", f"{quoted(word)} must be above 0")
    if missing := [key for key, each in wanted.items() if each.default is each.empty and key not in values]:
        raise InputError("", f"{missing[0]} is missing; the form is {form_of(name)}")
    return values
