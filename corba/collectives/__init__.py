"""The collectives of training jobs, as coflows."""

from collections.abc import Collection, Hashable
from itertools import islice

from corba.coflow import Coflow, Flow
from corba.collectives.hosts import HostList, parse_hosts
from corba.collectives.patterns import PATTERNS
from topology.errors import InputError, did_you_mean
from topology.limits import MAX_FLOWS, check_limit
from topology.text.choices import check_choice
from topology.text.fields import squashed
from topology.text.names import parse_name, parse_simple_name
from topology.text.places import naming_file, quoted
from topology.units import parse_size

_OTHER_SPELLINGS = {"all2all": "all-to-all", "bcast": "broadcast"}


def collective(
    kind: str,
    hosts: HostList,
    size: int | str,
    *,
    method: str | None = None,
    root: Hashable | None = None,
    name: str | None = None,
    repeats: bool = False,
) -> Coflow:
    """A flow for each pair of hosts that a collective uses, with all the bytes that the one sends the other.

    `size` is the whole buffer. In a ring, each of `hosts` sends to the next. With the `method` "gloo", they are
    in the order of their ranks, and send as PyTorch's gloo does; an all-reduce also has "halving-doubling". `root` is
    the host that a broadcast starts from. Raises InputError for bad input.

    >>> [(flow.src, flow.dst, flow.size_bytes) for flow in collective("all-reduce", "h[1-3]", "3 kB").flows]
    [('h1', 'h2', 4000), ('h2', 'h3', 4000), ('h3', 'h1', 4000)]
    """
    kind = _chosen(kind, PATTERNS, "collective", "kind")
    methods = PATTERNS[kind]
    pattern = methods[next(iter(methods)) if method is None else _chosen(method, methods, f"{kind} method", "method")]
    if not (size_bytes := parse_size(size, "size")):
        raise InputError("size", f'{quoted(size)} leaves nothing to send; give the whole buffer, such as "100 MB"')
    with naming_file("hosts"):
        ranks = parse_hosts(hosts)
        if len(ranks) < 2:
            raise InputError("", f'a collective needs two or more, and this gives {len(ranks)}; write as in "h[1-8]"')
        transfers = list(islice(pattern(len(ranks), size_bytes), MAX_FLOWS + 1))
        check_limit(len(transfers), MAX_FLOWS, "flows")
    if root is not None:
        ranks = _from_root(kind, ranks, parse_name(root, "root"))
    flows = tuple(Flow(ranks[src], ranks[dst], sent_bytes) for src, dst, sent_bytes in transfers)
    return Coflow(flows, None if name is None else str(parse_simple_name(name, "name")), repeats=repeats)


def _chosen(word: str, known: Collection[str], what: str, place: str) -> str:
    """The known name that a word spells, whatever its letter case and punctuation."""
    if not isinstance(word, str):
        raise InputError(place, f"{quoted(word)} is not a name; choose from {', '.join(known)}")
    spellings = {squashed(name): name for name in known} | _OTHER_SPELLINGS
    check_choice(name := spellings.get(squashed(word), word), known, what, place)
    return name


def _from_root(kind: str, ranks: list[Hashable], root: Hashable) -> list[Hashable]:
    """The same ring, starting at the root."""
    if kind != "broadcast":
        raise InputError("root", f"only a broadcast has one; leave it out for {kind}")
    if str(root) not in (names := list(map(str, ranks))):
        raise InputError("root", f"{quoted(root)} is not one of the hosts{did_you_mean(str(root), names)}")
    start = names.index(str(root))
    return ranks[start:] + ranks[:start]
