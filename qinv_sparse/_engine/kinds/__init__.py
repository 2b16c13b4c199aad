"""The kinds of problem, each of which is an `Analysis`; and the one place where a problem's kind is decided."""

import time
from typing import TYPE_CHECKING

from ..._core.errors import ModelError
from ..._core.fields import as_list, show
from ..._core.machine import require_memory
from ..._model.fixed_times import fixed_times
from ..._model.model import Model
from ..._model.policies import has_pipeline
from ..analysis import Analysis
from ..request import Request
from ..warm_start import WarmStart
from .events import EventAnalysis

if TYPE_CHECKING:
    from ..._chain.chain import Chain
from .models import analyse_model


def _of_a_chain(chain: "Chain", request: Request, warm_start: WarmStart) -> Analysis:
    from ..._chain.chain import require_decided
    from ..._chain.written_out import written_out
    from .chains import analyse_chain

    require_decided(chain)
    written = written_out(chain)
    analysis = analyse_chain(written.chain, request, warm_start)
    if written.delays:
        from ..regenerative.kinds import DelayedChain

        return DelayedChain(chain, written, analysis)
    analysis.asked = chain
    return analysis


def _of_a_model(model: Model, request: Request, warm_start: WarmStart) -> Analysis:
    if has_pipeline(model.inventory):
        from ..pipeline.pipeline_model import PipelineModel

        return PipelineModel(model, request, warm_start)
    if fixed_times(model):
        from ..regenerative.kinds import DelayedModel

        return DelayedModel(model, request, warm_start)
    return analyse_model(model, request, warm_start)


def _of_its_kind(subject: object, request: Request, warm_start: WarmStart) -> Analysis:
    if isinstance(subject, Model):
        return _of_a_model(subject, request, warm_start)
    # The other kinds load SciPy, which takes longer than a whole solve of a small model.
    from ..._chain.chain import Chain, chain_of_all_states
    from ..._qbd.matrix import bytes_to_read
    from ..._qbd.process import QBD
    from .blocks import analyse_blocks

    if isinstance(subject, Chain):
        return _of_a_chain(subject, request, warm_start)
    if isinstance(subject, QBD):
        return analyse_blocks(subject, request, warm_start)
    if hasattr(subject, "tocsr") or as_list(subject) is not None:
        require_memory("Reading the matrix", bytes_to_read(subject), request.memory_limit, "Raise memory_limit.")
        return _of_a_chain(chain_of_all_states(subject), request, warm_start)
    raise ModelError(
        f"Expected a Model, a Chain or a QBD, or a square matrix, not {show(subject)}; read a file with load_model."
    )


def analyse(subject: object, request: Request, warm_start: WarmStart | None = None) -> Analysis:
    """The analysis of a model, chain, QBD or matrix. A chain's states are searched now, as its kind depends on them."""
    started = time.perf_counter()
    analysis = _of_its_kind(subject, request, warm_start or WarmStart())
    analysis.started = started
    return analysis


def analyse_events(subject: object, request: Request, warm_start: WarmStart | None = None) -> EventAnalysis:
    """The analysis for a question that only a model or a chain can be asked."""
    analysis = analyse(subject, request, warm_start)
    analysis.require_markovian("This question")
    if not isinstance(analysis, EventAnalysis):
        raise ModelError(f"Expected a Model or a Chain, not {show(subject)}. A QBD has to_chain().")
    return analysis
