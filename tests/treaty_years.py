"""Treaties paid one event at a time, with a running balance. It shares no code with jaxflood."""

from itertools import groupby

import numpy as np
import polars as pl

USUAL = {"ReinsType": "CXL", "InuringPriority": 1, "PlacedPercent": 1.0}


def reins_info(rows):
    return pl.DataFrame([USUAL | row for row in rows], infer_schema_length=None)


def pay(rows, events, month_day=None):
    """Each event's net loss, and each row's recovery from it. Events run along the last axis.

    They are in order, and `month_day` is each one's date as 100 * month + day.
    """
    rows = [USUAL | row for row in rows]
    assert rows == sorted(rows, key=lambda row: row["InuringPriority"])
    net = np.array(events, float)
    paid = np.zeros((len(rows), *net.shape))
    to_bear = [row.get("AggAttachment", 0.0) for row in rows]
    left = [_yearly_limit(row) for row in rows]
    for event in range(net.shape[-1]):
        for _, stage in groupby(range(len(rows)), lambda i: rows[i]["InuringPriority"]):
            loss = net[..., event].copy()
            for i in stage:
                due = _due(rows[i], loss)
                if "ReinsInceptionDate" in rows[i]:
                    due = due * in_force(rows[i], month_day[..., event])
                borne = np.minimum(due, to_bear[i])
                taken = np.minimum(due - borne, left[i])
                to_bear[i] = to_bear[i] - borne
                left[i] = left[i] - taken
                paid[i, ..., event] = rows[i]["PlacedPercent"] * taken
                net[..., event] = np.maximum(net[..., event] - paid[i, ..., event], 0)
    return net, paid


def in_force(row, month_day):
    first, last = (
        int(row[f"Reins{end}Date"][5:].replace("-", "")) for end in ("Inception", "Expiry")
    )
    if first <= last:
        return (first <= month_day) & (month_day <= last)
    return (first <= month_day) | (month_day <= last)


def _yearly_limit(row):
    reinstated = (row.get("Reinstatement", np.inf) + 1) * row.get("OccLimit", np.inf)
    return min(row.get("AggLimit", np.inf), reinstated)


def _due(row, loss):
    loss = loss * row.get("CededPercent", 1.0)
    responds = (loss > row.get("OccFranchiseDed", 0)) & (
        loss <= row.get("OccReverseFranchise", np.inf)
    )
    return responds * np.clip(loss - row.get("OccAttachment", 0), 0, row.get("OccLimit", np.inf))
