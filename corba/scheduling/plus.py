"""CoRBA-plus: a greedy start, negotiation for the overloaded channels, and a bound that says when to stop."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

from corba.scheduling.bounds import meets
from corba.scheduling.greedy import greedy_start, shortened
from corba.scheduling.negotiation import FIRM, GENTLE, Negotiation
from corba.scheduling.optba import cct_s
from corba.scheduling.options import PROOF_TIME_LIMIT_S, Options
from corba.scheduling.paper import corba_fast
from corba.scheduling.prices import priced
from corba.scheduling.problem import Problem, Routing

_FAR = 1.03  # a ratio of two CCTs
_MOST_FOR_A_RIVAL = 4_000_000  # flows times channels; beyond that CoRBA-fast takes far longer than all the rest


def corba_plus(problem: Problem, options: Options) -> Routing:
    """The best routes that a bounded effort finds, and a bound close to the relaxation's."""
    usual_limit_s = PROOF_TIME_LIMIT_S if options.prove else math.inf
    stop_at = time.monotonic() + (usual_limit_s if options.time_limit_s is None else options.time_limit_s)
    routes, bound, least_hops = greedy_start(problem)
    if meets(cct_s(problem, routes), bound_s := bound.time_s):
        return Routing(routes, lower_bound_s=bound_s)
    negotiation = Negotiation(problem, routes, options.seed)
    negotiation.run(GENTLE, bound.packed_s, stop_at)  # to aim lower at once would undo the packings
    if not meets(negotiation.cct_s, bound_s):
        is_small = len(problem.bits) * len(problem.available_bps) <= _MOST_FOR_A_RIVAL
        with ThreadPoolExecutor(1) as second_core:
            rival = second_core.submit(corba_fast, problem, options) if is_small else None
            bound_s, rounded = priced(problem, negotiation.routes, bound_s, stop_at)
            # Many small flows lose little by rounding, and then waste less room on detours than negotiation left them.
            if max(bound_s * _FAR, cct_s(problem, rounded) / _FAR) < negotiation.cct_s:
                best, negotiation = negotiation.routes, Negotiation(problem, rounded, options.seed)
                negotiation.offer(best)
            negotiation.run(FIRM, bound_s, stop_at)
        if rival:
            negotiation.offer(rival.result().routes)
    if options.prove:
        from corba.scheduling.proof import prove  # imports HiGHS and SciPy

        bound_s = prove(problem, negotiation, bound_s, stop_at)
    return Routing(shortened(problem, negotiation.routes, least_hops), lower_bound_s=bound_s)
