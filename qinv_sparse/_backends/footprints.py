"""The bytes that the truncated backends take: for their estimates, and as they go."""


def direct_bytes(entries: float, fill: float) -> float:
    return 100 * entries + 15 * fill


def multigrid_bytes(states: float, entries: float) -> float:
    return 50 * entries + 400 * states
