"""The time of day in a stamp, and a length of time, as people and programs write them."""

import re

from .zones import ZONE

DAY = 86_400  # seconds
HALF_OF_DAY = re.compile(
    r"(?<![^\W\d])([ap])\.? ?m\b\.?|(上午|午前|오전|vorm\.)|(下午|午後|오후|nachm\.)", re.IGNORECASE
)
_CLOCK = re.compile(
    r"(?:(?<=\d)[T_]|(?<![\d:.+-])|(?<=\d{4}:))(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.? ?m\b))",
    re.IGNORECASE,
)
_DOTTED_CLOCK = re.compile(r"(?<=\d[ T])(\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?)(?![\d.])")
_COMPACT = re.compile(
    r"((?:19|20)\d\d[01]\d[0-3]\d)[T _]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)(Z|[+-]\d{4})?", re.IGNORECASE
)
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d+)?)(Z|[+-]\d\d:\d\d)?")
_ZONE_AT_THE_END = re.compile(rf"(?<=\d) ({ZONE.pattern})$", re.IGNORECASE)
_IN_COLONS = re.compile(
    r"\+?(?:(\d+)(?: ?d(?:ays?)?,? ?\+?|[ .-]|:(?=\d+:\d+:)))?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?", re.IGNORECASE
)
_UNITS = {"d|days?": DAY, "h|hrs?|hours?": 3600, "m|mins?|minutes?": 60, "s|secs?|seconds?": 1, "ms": 1e-3}
_IN_UNITS = re.compile(
    # In ISO 8601 an M before the T is months.
    r"(?:P(?![\d.]+M))?" + "T?".join(rf"(?:(\d+(?:\.\d+)?) ?(?:{unit}),? ?)?" for unit in _UNITS),
    re.IGNORECASE,
)


def split_stamp(text: str) -> tuple[str, float | None, str]:
    """A stamp's date, its seconds since midnight, and its zone. Whatever is not understood stays with the date."""
    plain = _ISO.fullmatch(text) or _COMPACT.fullmatch(text)
    if plain:
        return plain[1], 3600 * int(plain[2]) + 60 * int(plain[3]) + float(plain[4]), plain[5] or ""
    clock = None if len(text) > 200 else _CLOCK.search(text) or _DOTTED_CLOCK.search(text)
    if not clock:
        return text, None, ""
    hours = int(clock[1])
    minutes = int(clock[2] or 0)
    seconds = float((clock[3] or "0").replace(",", "."))
    before, after = text[: clock.start()].rstrip(), text[clock.end() :].lstrip()
    half = HALF_OF_DAY.match(after)
    if half:
        after = after[half.end() :].lstrip()
    elif (half := HALF_OF_DAY.search(before)) and half.end() == len(before):
        before = before[: half.start()]
    else:
        half = None
    if half:
        is_late = bool(half[3]) or (half[1] or "").lower() == "p"
        hours = hours % 12 + 12 * is_late if hours <= (23 if is_late else 12) else 99
    if hours > 24 or minutes > 59 or seconds >= 61:
        return text, None, ""
    found = ZONE.match(after)
    if found:
        zone = found[0]
        after = after[found.end() :]
    elif found := _ZONE_AT_THE_END.search(after):
        zone = found[1]
        after = after[: found.start()]
    else:
        zone = ""
    zone = zone.partition(" m=")[0]  # Go's reading of a second clock
    return f"{before} {after}".strip(" ,:"), 3600 * hours + 60 * minutes + seconds, zone


def length_in(text: str) -> float | None:
    """A length of time in seconds: 26:00:00, 1 day, 2:00:00, P1DT2H or 26h."""
    if len(text) > 60:
        return None
    parts = _IN_COLONS.fullmatch(text)
    if parts:
        if parts[1] and int(parts[2]) > 23:
            return None
        seconds = float((parts[4] or "0").replace(",", "."))
        return DAY * int(parts[1] or 0) + 3600 * int(parts[2]) + 60 * int(parts[3]) + seconds
    parts = _IN_UNITS.fullmatch(text)
    if parts and any(parts.groups()):
        return sum(float(count or 0) * unit for count, unit in zip(parts.groups(), _UNITS.values(), strict=True))
    return None
