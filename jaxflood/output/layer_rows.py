"""The JSON's row for each treaty: its terms, what it recovers, and its price."""

from math import inf

from jaxflood.engines.solution import (
    LayerSpread,
    Solution,
)
from jaxflood.financial.conditions import Conditions, Franchise
from jaxflood.financial.premiums import Price, line_of
from jaxflood.financial.reinsurance import Reinsurance, TreatyLabel
from jaxflood.financial.treaties import Treaty
from jaxflood.output.rows import Row, Rows, bracket_fields


def layer_rows(treaties: Reinsurance, solution: Solution) -> Rows:
    """A limit that a treaty lacks is null, and so is the chance of reaching it."""
    rows = []
    for label, treaty, conditions, recovery, spread in zip(
        treaties.labels,
        treaties.programme.treaties,
        treaties.programme.conditions,
        solution.recoveries,
        solution.spreads,
        strict=True,
    ):
        has_limit = treaty.occ_limit < inf
        has_aggregate_limit = treaty.agg_limit < inf
        row = {
            "name": label.name,
            "type": label.kind,
            "number": label.number,
            "layer": label.layer,
            "priority": treaty.priority,
            "ceded": treaty.ceded,
            "attachment": treaty.occ_attachment,
            "limit": treaty.occ_limit if has_limit else None,
            "aggregate_attachment": treaty.agg_attachment,
            "aggregate_limit": treaty.agg_limit if has_aggregate_limit else None,
            "placed": treaty.placed,
        }
        row |= bracket_fields("recovery", recovery.paid)
        row |= bracket_fields("attach_chance", recovery.attached)
        row |= bracket_fields("exhaust_chance", recovery.exhausted if has_limit else None)
        row |= bracket_fields("use_up_chance", recovery.used_up if has_aggregate_limit else None)
        row |= _price_fields(label.price, treaty, recovery.paid.estimate, spread)
        row["risk_attachment"] = label.risk_attachment
        row["risk_limit"] = label.risk_limit if label.risk_limit < inf else None
        rows.append(row | _condition_fields(conditions, label))
    return rows


def _condition_fields(conditions: Conditions, label: TreatyLabel) -> Row:
    """Each is null if the treaty has no such condition."""
    franchise = conditions.franchise or label.franchise or Franchise()
    return {
        "franchise": franchise.above or None,
        "reverse_franchise": franchise.up_to if franchise.up_to < inf else None,
        "season": conditions.season.in_words() if conditions.season else None,
    }


def _price_fields(price: Price, treaty: Treaty, recovery: float, spread: LayerSpread) -> Row:
    """What needs a premium, or a limit for each occurrence, is null without it."""
    line = line_of(treaty)
    premium = price.premium
    reinstatement_premium = None
    if premium is not None or not any(price.charges):
        reinstatement_premium = (premium or 0.0) * spread.reinstated
    return {
        "recovery_sd": spread.sd,
        "catalogue_error": spread.catalogue_error,
        "reinstatement_premium": reinstatement_premium,
        "loss_on_line": None if line is None else recovery / line,
        "rate_on_line": None if line is None or premium is None else premium / line,
        "premium": premium,
        "reinstatements": price.reinstatements,
        "reinstatement_charges": list(price.charges),
        "premium_load": price.load,
    }
