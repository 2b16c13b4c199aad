"""The memory that a truncated chain takes: for the estimates, and for the check before each depth."""


def direct_bytes(entries: float, fill: float) -> float:
    return 100 * entries + 15 * fill


def multigrid_bytes(states: float, entries: float) -> float:
    return 50 * entries + 400 * states
