"""Lists of values as they are typed: 5,6,7 or FIRST:LAST[:STEP]."""

import warnings
from fractions import Fraction

from .._core.errors import InputWarning, ModelError, ResourceError
from .._core.fields import real, show


def _exact(field: str, text: str) -> Fraction:
    """The number as an exact fraction, so that 0.1:0.3:0.1 and 1/3:1:1/3 end where they say."""
    value = real(f"A value of {field}", text)
    above, slash, below = text.partition("/")
    if slash:
        return Fraction(repr(real(field, above))) / Fraction(repr(real(field, below)))
    return Fraction(repr(value))


def _spelled(*numbers: Fraction) -> str:
    return ":".join(f"{float(n):.15g}" if Fraction(f"{float(n):.15g}") == n else str(n) for n in numbers)


def _is_range(first: Fraction, last: Fraction, step: Fraction) -> bool:
    return bool(step) and (first == last or (last - first) / step >= 1)


def _probably_meant(numbers: list[Fraction]) -> str:
    """Another spelling, for a range that has one point or stops short of its end. Empty if there is none."""
    first, last, step = [*numbers, Fraction(1)][:3]
    if len(numbers) == 3 and first != step and _is_range(first, step, last):
        return f"If that is MATLAB's FIRST:STEP:LAST, write {_spelled(first, step, last)}."
    if first == last or not step or (last - first) / step < 0:
        return ""
    finer = abs(step) / ((last - first) / step).denominator * (1 if step > 0 else -1)
    return f"To include {_spelled(last)}, write {_spelled(first, last, finer)}."


def _range(field: str, item: str) -> tuple[Fraction, Fraction, int]:
    """The first value, the step and the count."""
    numbers = [_exact(field, part) for part in item.split(":")]
    if len(numbers) == 1:
        return numbers[0], Fraction(1), 1
    first, last, step = [*numbers, Fraction(1)][:3]
    if len(numbers) > 3 or not (_is_range(first, last, step) if len(numbers) == 3 else last >= first):
        hint = _probably_meant(numbers) if len(numbers) == 3 else ""
        raise ModelError(
            f"The range {show(item)} of {field} is not FIRST:LAST or FIRST:LAST:STEP, in that order. {hint}".strip()
        )
    steps, left_over = divmod(last - first, step)
    if (left_over or first == last) and (hint := _probably_meant(numbers)):
        gives = f"ends at {_spelled(first + steps * step)}" if steps else "has one value"
        warnings.warn(f"The range {show(item)} of {field} {gives}. {hint}", InputWarning, stacklevel=2)
    return first, step, steps + 1


def value_list(field: str, text: str) -> list[float]:
    from .._studies.space import MAX_POINTS

    values: list[float] = []
    for item in text.split(","):
        first, step, count = _range(field, item)
        if len(values) + count > MAX_POINTS:
            raise ResourceError(f"{field} has over {MAX_POINTS:,} values, the limit; use fewer.")
        values += (float(first + k * step) for k in range(count))
    return values
