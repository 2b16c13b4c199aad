"""The quasi-birth-death process: its blocks, level by level."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import scipy.sparse as sp

from .._core.errors import InputWarning, ModelError
from .._core.fields import as_list, choose, show
from .._core.typing import Sparse
from .balance import looks_continuous, misses, rebalanced, without_stray_negatives
from .blocks import check_signs, diagonal_matrix, read_block, row_sums, with_outflow
from .generator import Generator, Level

BLOCK_NAMES = ("down", "local", "up")


def _blocks(level: Level) -> dict[str, Sparse]:
    return {name: block for name in BLOCK_NAMES if (block := getattr(level, name)) is not None}


def _check_shapes(repeating: Level, boundary: list[Level]) -> None:
    phases = repeating.local.shape[0]
    for name, block in _blocks(repeating).items():
        if block.shape != (phases, phases):
            raise ModelError(f"{name} has shape {block.shape}; down, local and up must be square and of one size.")
    sizes = [level.local.shape[0] for level in boundary] + [phases]
    for number, level in enumerate(boundary):
        for name, block in _blocks(level).items():
            wanted = (sizes[number], sizes[number + BLOCK_NAMES.index(name) - 1])
            if block.shape != wanted:
                found = "is omitted, and the repeating block has" if block is getattr(repeating, name) else "has"
                raise ModelError(f"boundary[{number}].{name} {found} shape {block.shape}; give one of shape {wanted}.")
    if sizes[-2] != phases:
        raise ModelError(
            f"boundary[{len(boundary) - 1}] has {sizes[-2]} phases and the level above it {phases}; "
            f"add a Level whose down has shape {(phases, sizes[-2])}."
        )


def _checked_level(prefix: str, level: Level, time: str, epsilon: float, repairs: list[str]) -> Level:
    """With what rounding did to it undone, and noted in `repairs`."""
    blocks, target = without_stray_negatives(_blocks(level), time, epsilon), float(time == "discrete")
    for name, block in blocks.items():
        check_signs(prefix + name, block, has_diagonal=name == "local" and time == "continuous")
    found, whole = misses(blocks, target, epsilon), " + ".join(prefix + name for name in blocks)
    if not found.rows.size:
        return Level(**blocks)
    row, total = found.rows[found.rounded.argmin()], found.sums[found.rounded.argmin()]
    if found.rounded.all():
        repairs.append(f"Row {row} of {whole} sums to {total:.{15 if target else 3}g}")
        return Level(**rebalanced(blocks, time))
    remedy = "Check the row's entries, and that the diagonal counts the moves up and down."
    if not prefix and misses({name: sp.csr_array(b.T) for name, b in blocks.items()}, target, epsilon).rounded.all():
        remedy = "The columns do: the matrices look transposed. Give rates from rows to columns."
    elif not any(row_sums(abs(block))[row] for block in blocks.values()):
        remedy = "The row is all zero; give the state somewhere to go."
    raise ModelError(f"Row {row} of {whole} sums to {total:.15g}, but in {time} time rows sum to {target:g}. {remedy}")


def _as_rates(level: Level) -> Level:
    others = [block for block in (level.down, level.up) if block is not None]
    return dataclasses.replace(level, local=with_outflow(level.local, *others))


class QBD:
    """A level-independent quasi-birth-death process, with any number of boundary levels.

    `down`, `local` and `up` hold the rates (or probabilities) of the moves to the level below, within
    the level and to the level above. `boundary[k]` holds level k's own blocks. Where level 0 has no
    `local` of its own, a step down from it does not happen. `time` is "continuous" or "discrete", and
    is inferred unless given. Rows that miss their sum by rounding are rebalanced, with a warning.
    The blocks are copied into CSR arrays; treat those as read-only.
    """

    def __init__(
        self,
        *,
        down: Any,
        local: Any,
        up: Any,
        boundary: Sequence[Level] | None = None,
        time: Literal["continuous", "discrete"] | None = None,
    ) -> None:
        listed = [] if boundary is None else as_list(boundary)
        if listed is None or not all(isinstance(level, Level) for level in listed):
            raise ModelError(f"boundary is {show(boundary)}; give a list of Level, starting with level 0.")
        given = list(listed) or [Level()]
        if given[0].down is not None:
            raise ModelError("boundary[0].down is given, but there is no level below 0; remove it.")
        precisions: list[float] = []

        def read(prefix: str, blocks: dict[str, Any]) -> dict[str, Sparse]:
            pairs = {name: read_block(prefix + name, value) for name, value in blocks.items()}
            precisions.extend(epsilon for _, epsilon in pairs.values())
            return {name: block for name, (block, _) in pairs.items()}

        shared = read("", {"down": down, "local": local, "up": up})
        repeating = Level(**shared)
        levels = [Level(**shared | read(f"boundary[{k}].", _blocks(level))) for k, level in enumerate(given)]
        levels[0] = dataclasses.replace(levels[0], down=None)
        _check_shapes(repeating, levels)
        inferred = "continuous" if looks_continuous(shared) else "discrete"
        kind = inferred if time is None else choose("time", time, ("continuous", "discrete"))
        epsilon = max(precisions)
        repairs: list[str] = []
        repeating = _checked_level("", repeating, kind, epsilon, repairs)
        if given[0].local is None and not misses(_blocks(levels[0]), kind == "discrete", epsilon).rounded.all():
            stay = repeating.local + diagonal_matrix(row_sums(repeating.down))
            own = with_outflow(stay, repeating.up) if kind == "continuous" else stay
            levels[0] = Level(local=own, up=repeating.up if given[0].up is None else levels[0].up)
        levels = [_checked_level(f"boundary[{k}].", level, kind, epsilon, repairs) for k, level in enumerate(levels)]
        if repairs:
            message = f"{repairs[0]}. Rounding explains this and any other miss, so the rows were rebalanced."
            warnings.warn(message, InputWarning, stacklevel=2)
        self._given, self._time = (repeating, *levels), kind
        rates, *boundary_rates = map(_as_rates, self._given)
        if levels[-1].up is not repeating.up and (levels[-1].up != repeating.up).nnz:
            boundary_rates.append(rates)
        self._rate_form = Generator(rates, boundary_rates)

    @property
    def down(self) -> Sparse:
        return self._given[0].down

    @property
    def local(self) -> Sparse:
        return self._given[0].local

    @property
    def up(self) -> Sparse:
        return self._given[0].up

    @property
    def boundary(self) -> tuple[Level, ...]:
        """At least level 0, with every omitted block filled in."""
        return self._given[1:]

    @property
    def time(self) -> str:
        return self._time

    @property
    def phases(self) -> int:
        """The number of states in a repeating level."""
        return int(self.local.shape[0])

    def __repr__(self) -> str:
        return f"<QBD: {self.phases:,} phases, {len(self.boundary)} boundary level(s), {self.time} time>"


def generator_of(qbd: QBD) -> Generator:
    return qbd._rate_form


def qbd_of(generator: Generator) -> QBD:
    """Without validation, for blocks that the library has built itself."""
    qbd = QBD.__new__(QBD)
    qbd._given, qbd._time, qbd._rate_form = (generator.repeating, *generator.boundary), "continuous", generator
    return qbd
