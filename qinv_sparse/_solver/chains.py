"""Solve a chain of events: as repeating blocks where it can be, and otherwise on its first levels."""

from collections.abc import Callable

from .._backends.facts import Facts
from .._backends.request import Request
from .._chain.chain import Chain
from .._chain.forms import Forms
from .._core.errors import ModelError, UnstableError
from .._qbd.process import qbd_of
from .chain_solution import ChainSolution
from .solution import Solution
from .stability import with_steady_state


def chain_facts(chain: Chain, request: Request) -> tuple[Facts, int]:
    """Of the form that is to be solved; and how many of the chain's levels make one of that."""
    forms = Forms(chain, request.memory_limit)
    on_ladder = Facts(qbd_of(forms.ladder), request)
    if (repeating := forms.repeating()) is None:
        return on_ladder, 1
    facts = Facts(qbd_of(repeating.generator), request)
    # The blocks may keep states that cannot be reached. Whatever is wrong with them must hold without those.
    try:
        with_steady_state(facts)
    except ModelError:
        return on_ladder, 1
    except UnstableError:
        count = on_ladder.cut().count + len(repeating.generator.boundary) * repeating.jump
        if on_ladder.cut(count).is_whole:
            return on_ladder, 1
    return facts, repeating.jump


def solve_chain(chain: Chain, request: Request, solve: Callable[[Facts], Solution]) -> ChainSolution:
    facts, jump = chain_facts(chain, request)
    return ChainSolution(solve(facts), chain, jump, request.tol)
