"""What a loss model must provide. Nothing downstream knows which one made a row."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxflood.financial.rule import Rule
from jaxflood.losses.factors import Conditional, Factors
from jaxflood.losses.terms import Recipe, Terms

ByRow = Float[np.ndarray, " rows"]  # one number for each row, on the host
Points = Float[np.ndarray, "*points rows"]

_STEP = 1e-4  # of a difference, as a share of the mean damage ratio


class Claims(NamedTuple):
    """Drawn losses, each of one copy of a row. The fields broadcast, and zeros may be left out."""

    row: Int[np.ndarray, "..."]
    replicate: Int[np.ndarray, "..."]
    amount: Float[np.ndarray, "..."]


class LossModel(ABC):
    """Rows of bounded losses, on the host, independent of each other given any common factors.

    A subclass is a frozen dataclass. Several threads may use one at once.
    """

    @abstractmethod
    def terms(self) -> Terms:
        """The exact moments and support of each row, as float64 NumPy arrays."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        """Every copy of every row in each replicate, in pieces of bounded size."""

    @abstractmethod
    def shifted(self, shift: float, *, balanced: bool = False) -> "LossModel":
        """The same rows with each mean damage ratio multiplied by `1 + shift`.

        The shift may be an array by row. With `balanced`, a cap on the upward move shrinks the
        downward move equally.
        """

    def take(self, rows: slice | Int[np.ndarray, " taken"]) -> Self:
        """Some of the rows. This serves any model whose fields all run over the rows."""
        model: Any = self
        fields = {name: _take(field, rows) for name, field in vars(self).items()}
        return replace(model, **fields)

    def recipe(self) -> Recipe:
        """`terms`, for the pass over the rows. A model with a formula in JAX is faster for it."""
        return Recipe(Terms, tuple(np.asarray(field, float) for field in self.terms()))

    def nominal(self) -> ByRow | None:
        """The mean that the model's own software reports for each row, if not the exact one."""
        return None

    # A contract needs `exceedance`, or a `layered` of the model's own.

    def exceedance(self, x: Points) -> Points:
        """The chance that one copy of each row loses more than `x`, which is not negative."""
        raise NotImplementedError(f"{type(self).__name__} takes no contract without `exceedance`.")

    def exceeded(self, chance: ByRow) -> ByRow:
        """The inverse of `exceedance`. A model needs both to be given a correlation."""
        raise NotImplementedError(f"{type(self).__name__} takes no correlation without `exceeded`.")

    def layered(self, layer: Rule) -> Terms:
        """The terms of each copy's loss after the deductible and the limit of `layer`.

        With Y the payment less its least, E Y^k is the integral of k y^(k-1) P(Y > y).
        """
        from scipy.integrate import quad_vec  # SciPy is slow to import

        gross = self.terms()
        low = layer.layer(np.asarray(gross.low))
        width = layer.layer(np.asarray(gross.high)) - low
        start = layer.deductible + low
        k = np.arange(1, 5)[:, None]

        def integrand(y: float) -> np.ndarray:
            return k * y ** (k - 1) * self.exceedance(start + width * y)

        raw, _ = quad_vec(integrand, 0, 1, epsabs=1e-13, epsrel=0, norm="max")
        chance = np.where(width > 0, self.exceedance(start), 0)
        return Terms.from_raw(np.asarray(gross.count), raw, chance).scaled(width).moved(low)

    def damage_slopes(self, layer: Rule | None = None) -> Terms:
        """The derivatives of `terms`, or of `layered`, in the `shift` of `shifted` at 0.

        A model with a formula in JAX differentiates that. Any other takes these differences, which
        go downwards, where no cap stops them.
        """
        models = [self, self.shifted(-_STEP), self.shifted(-2 * _STEP)]
        here, one_step_down, two_steps_down = (
            np.stack(model.terms() if layer is None else model.layered(layer)) for model in models
        )
        difference = 3 * (here - one_step_down) - (one_step_down - two_steps_down)
        return Terms._make(difference / (2 * _STEP))

    # A model with common factors gives these two as well.

    def conditional(self) -> Iterator[Conditional]:
        """Every row once, given its factors."""
        terms = self.terms()
        rows = np.arange(len(terms.mean))
        at_one_node = Terms._make(field[:, None] for field in terms)
        yield Conditional(axes=(), rows=rows, case=rows, size=np.ones(len(rows)), terms=at_one_node)

    def draw_given(
        self,
        rng: np.random.Generator,
        replicates: int,
        factors: Factors,
        cell: Int[np.ndarray, " rows"],
    ) -> Iterator[Claims]:
        """As `draw`, where a row's factors are those of its `cell`."""
        return self.draw(rng, replicates)

    def simulate(
        self,
        rng: np.random.Generator,
        cell: Int[np.ndarray, " rows"],
        cells: int,
        replicates: int,
        factors: Factors | None = None,
    ) -> Float[np.ndarray, "cells replicates"]:
        """Draw every row, and total by `cell`."""
        totals = np.zeros(cells * replicates)
        cell_start = cell.astype(np.intp) * replicates
        for row, replicate, amount in self.draw_given(rng, replicates, factors or {}, cell):
            np.add.at(totals, (cell_start[row] + replicate).ravel(), amount.ravel())
        return totals.reshape(cells, replicates)

    def simulate_members(
        self,
        rng: np.random.Generator,
        cell: Int[np.ndarray, " rows"],
        replicates: int,
        factors: Factors,
    ) -> Float[np.ndarray, "members rows replicates"]:
        """Draw every row, with apart any members that accounts may treat differently."""
        by_row = {factor: values[cell] for factor, values in factors.items()}
        return self.simulate(rng, np.arange(len(cell)), len(cell), replicates, by_row)[None]


def _take(field: Any, rows: slice | np.ndarray) -> Any:
    if isinstance(field, np.ndarray):
        return field[rows]
    return field.take(rows) if hasattr(field, "take") else field
