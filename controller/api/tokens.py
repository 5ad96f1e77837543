"""The tokens that REST takes: whose each is, and what it allows."""

import hashlib
import math
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from controller.config import Config
from corba.client.endpoint import read_token
from corba.reading.terms import parse_weight
from topology.errors import InputError
from topology.text.decoding import decode, read_bytes
from topology.text.places import naming_file

Right = Literal["read", "submit", "report", "operate"]
RIGHTS: dict[str, tuple[Right, ...]] = {
    "read": ("read",),
    "submit": ("read", "submit"),
    "agent": ("report",),
    "operator": ("read", "submit", "report", "operate"),
}
_FORM = "write NAME ROLE TOKEN, parted by spaces, and after a submitter's token perhaps its greatest weight"


class Caller(NamedTuple):
    name: str | None
    role: str
    max_weight: float = math.inf

    def may(self, right: Right) -> bool:
        return right in RIGHTS.get(self.role, ())


OPERATOR = Caller(None, "operator")  # who has the token of api_token_file, or anyone if there is no token
NOBODY = Caller(None, "")
Tokens = Mapping[bytes, Caller]  # by digest, so that the time of a look-up tells nothing of a token


def digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def read_tokens(config: Config) -> Tokens:
    tokens = _read_named(config.api_tokens) if config.api_tokens else {}
    if config.api_token_file:
        if (key := digest(read_token(config.api_token_file))) in tokens:
            cause = f"its token is also {tokens[key].name}'s in {config.api_tokens}; keep one of the two"
            raise InputError(config.api_token_file, cause)
        tokens[key] = OPERATOR
    return tokens


def _read_named(path: str) -> dict[bytes, Caller]:
    """No error quotes the file, since any word that is out of place may be a token."""
    tokens, lines, data = dict[bytes, Caller](), dict[bytes, int](), read_bytes(path)
    with naming_file(path):
        for number, line in enumerate(decode(data).splitlines(), 1):
            if not (words := re.split(r"(?:^|\s)#", line)[0].split()):
                continue
            try:
                caller = _caller(words)
            except InputError as error:
                raise InputError(f"line {number}", error.cause) from None
            if lines.setdefault(key := digest(words[2]), number) != number:
                raise InputError(f"line {number}", f"line {lines[key]} has the same token; give each its own")
            tokens[key] = caller
        if not tokens:
            raise InputError("", f"it has no token; {_FORM}")
    return tokens


def _caller(words: list[str]) -> Caller:
    if len(words) not in (3, 4):
        raise InputError("", _FORM)
    name, role, token = words[0], words[1].lower(), words[2]
    if role not in RIGHTS:
        raise InputError("", f"the second word is not a role; the roles are {', '.join(RIGHTS)}")
    if not (name.isprintable() and re.fullmatch(r"[!-~]+", token)):
        raise InputError("", "a name must be printable, and a token printable ASCII")
    if len(words) == 3:
        return Caller(name, role)
    if role != "submit":
        raise InputError("", "only a submitter has a greatest weight")
    try:
        return Caller(name, role, parse_weight(words[3]))
    except InputError:
        raise InputError("", "the fourth word is not a weight, such as 4") from None
