"""Phrases that the engines' warnings share."""

from collections.abc import Sequence


def listed(periods: Sequence[float], measure: str = "level") -> str:
    """Such as "the 2-, 5- and 10-year levels"."""
    *others, last = (f"{period:.10g}-" for period in periods)
    if others:
        return f"the {', '.join(others)} and {last}year {measure}s"
    return f"the {last}year {measure}"
