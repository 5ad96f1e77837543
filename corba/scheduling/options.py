"""What an algorithm is told besides its problem."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from topology.arcs import Arcs
from topology.errors import InputError
from topology.text.choices import check_choice

SOLVERS = ("highs", "ecos")
PROOF_TIME_LIMIT_S = 60.0  # unless another is given


@dataclass(frozen=True)
class Options:
    """`seed` steers hashes and ties, `time_limit_s` stops corba-plus, and `solver` solves corba's relaxation.

    With `prove`, corba-plus goes on until its plan is proven optimal or the time limit is reached. `node_ids` are
    for a user's own algorithm or policy, as ours go by position.
    """

    seed: int = 0
    time_limit_s: float | None = None
    solver: str = "highs"
    prove: bool = False
    node_ids: Sequence[Hashable] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**63:
            raise InputError("seed", f"{self.seed} is out of range; give a whole number from 0 to 2^63 - 1")
        if self.time_limit_s is not None and not self.time_limit_s >= 0:
            raise InputError("time limit", f"{self.time_limit_s} is not a duration; give 0 seconds or more")
        check_choice(self.solver, SOLVERS, "solver", "solver")

    def ids_of(self, arcs: Arcs) -> Sequence[Hashable]:
        return self.node_ids or range(len(arcs.forwards))
