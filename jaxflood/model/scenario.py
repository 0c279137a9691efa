"""A scenario: one way in which a model may be wrong."""

from typing import NamedTuple


class Scenario(NamedTuple):
    name: str
    shift: float = 0.0
    """The share by which every mean damage ratio moves."""
    coin: bool = False
    """Whether each risk moves up or down at random."""
    depth_shift: float = 0.0
    correlation: float | None = None
    """In place of the model's own."""
