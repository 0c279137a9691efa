"""The one rule of payment that deductibles, limits, tiers and treaties all follow."""

from math import inf
from typing import Any, NamedTuple

import jax

# A number, or an array of NumPy or JAX. Results follow the arguments, so `jit` and `grad` pass.
Money = Any
Share = Any


class Rule(NamedTuple):
    """What a contract pays on a loss:

        share * min(max(covered * loss - deductible, 0), limit, limit_share * loss)

    It never falls as the loss rises, so bounds on the loss are bounds on the payment. The fields
    broadcast against the loss, and one that is left out changes nothing.
    """

    deductible: Money = 0.0
    """A treaty calls it the attachment."""
    limit: Money = inf
    covered: Share = 1.0
    """Taken first: a treaty's ceded share, or what a deductible in shares of the loss leaves."""
    limit_share: Share | None = None
    """A limit that is a share of the loss."""
    share: Share = 1.0
    """Taken last: the share that is placed, or the insurer's participation."""

    def layer(self, loss: Money) -> Money:
        """The payment before `share`."""
        paid = (self.covered * loss - self.deductible).clip(0, self.limit)
        if self.limit_share is None:
            return paid
        return paid.clip(None, self.limit_share * loss)

    def pay(self, loss: Money) -> Money:
        return self.share * self.layer(loss)

    def take(self, rows: Any) -> "Rule":
        """Some of the rules, where the last axis of each array runs over rows."""
        return jax.tree.map(lambda field: field[..., rows] if _is_array(field) else field, self)


def _is_array(field: Any) -> bool:
    return getattr(field, "ndim", 0) > 0
