"""Finds a user's function by its name: `module:function`, `file.py:function`, or that of an entry point."""

import sys
import zlib
from collections.abc import Callable, Collection, Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from corba.scheduling.plugins.calling import Kind, described
from topology.errors import InputError, did_you_mean
from topology.text.choices import check_choice
from topology.text.places import quoted

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

Function = Callable[..., Any]

_GROUPS = {"policy": "corba.policies", "algorithm": "corba.algorithms"}
_given: dict[str, Function] = {}  # the functions that were passed as such, by the names that we gave them


@cache
def installed(kind: Kind) -> Mapping[str, "EntryPoint"]:
    """The entry points, by name. Listing them imports none."""
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=_GROUPS[kind])}


def check_known(kind: Kind, name: str, ours: Collection[str]) -> None:
    """Raise InputError unless the name is one of ours, or is installed. Nothing is imported."""
    if name not in ours:
        check_choice(name, [*ours, *installed(kind)], kind, kind)


def check_plugin(kind: Kind, name: str, ours: Collection[str]) -> None:
    """Raise InputError unless the name is one of ours, or leads to a function. Only a trusted name may come here."""
    if name in ours:
        return
    if not isinstance(name, str) or ":" not in name:
        try:
            check_known(kind, name, ours)
        except InputError as error:
            raise InputError(error.place, f"{error.cause}, or name your own as module:function") from None
    find(kind, name)


def name_for(choice: str | Function) -> str:
    """A name by which this process finds a function. A name is returned as it is."""
    if not callable(choice):
        return choice
    name = f"{choice.__module__}:{getattr(choice, '__qualname__', type(choice).__name__)}"
    while _given.setdefault(name, choice) is not choice:
        name += "'"
    return name


def find(kind: Kind, name: str) -> Function:
    return _given.get(name) or _load(kind, name)


def forget() -> None:
    """Have files read again when their functions are next asked for."""
    for remembered in _load, _run_file, installed, checksum:
        remembered.cache_clear()


def own_file(name: str) -> Path | None:
    """The file that a name leads to, if that is a lone file and not an installed module."""
    module = name.rpartition(":")[0]
    path = Path(module if module.endswith(".py") else f"{module}.py").expanduser()
    return path.resolve() if module and path.is_file() else None


@cache
def checksum(kind: Kind, name: str) -> str:
    """Of the file that defines a function, so that results of an earlier version are not taken for this one's."""
    file = own_file(name) or getattr(sys.modules.get(find(kind, name).__module__), "__file__", None)
    return f"{zlib.crc32(Path(file).read_bytes()):08x}" if file else ""


@cache
def _load(kind: Kind, name: str) -> Function:
    target = name if ":" in name else installed(kind)[name].value if name in installed(kind) else name
    module_name, _, attributes = target.rpartition(":")
    if not (module_name and all(map(str.isidentifier, attributes.split(".")))):
        raise InputError(kind, f"{quoted(name)} is not of the form module:function, such as mine:largest_first")
    found: Any = _module(kind, name, module_name)
    place = getattr(found, "__file__", None) or module_name
    for attribute in attributes.split("."):
        if not hasattr(found, attribute):
            hint = did_you_mean(attribute, (each for each in dir(found) if not each.startswith("_")))
            raise InputError(kind, f"{place} has no function {quoted(attribute)}{hint}")
        found = getattr(found, attribute)
    if not callable(found):
        raise InputError(kind, f"{quoted(name)} is of type {type(found).__name__}, and not a function")
    return found


def _module(kind: Kind, name: str, module_name: str) -> ModuleType:
    file = own_file(name)
    # Last, so that nothing there hides what is installed.
    if (folder := str(file.parent if file else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    # A Dask worker gets a lone file as a module.
    wanted = Path(module_name).stem if module_name.endswith(".py") else module_name
    try:
        return _run_file(file) if file else import_module(wanted)
    except (Exception, SystemExit) as error:
        if not file and isinstance(error, ModuleNotFoundError) and f"{wanted}.".startswith(f"{error.name}."):
            file_name = module_name if module_name.endswith(".py") else f"{module_name}.py"
            hint = did_you_mean(file_name, (each.name for each in Path.cwd().glob("*.py")))
            raise InputError(kind, f"no file {quoted(file_name)} here, and no such module installed{hint}") from None
        raise InputError(kind, f"{quoted(name)} cannot be imported: {described(error)}") from None


@cache
def _run_file(file: Path) -> ModuleType:
    """Without Python's cache of bytecode, which misses an edit within the same second."""
    module = ModuleType(f"corba_plugin_{file.stem}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    exec(compile(file.read_bytes(), file, "exec"), vars(module))
    return module
