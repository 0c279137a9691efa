"""Small books whose return levels have exact laws, worked out with SciPy alone.

Every claim is a whole number of units, so a year's law is a vector of chances.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxflood as jf

UNIT = 1e5
YEARS = 20
PERIODS = [2, 5, 20]


class Book(NamedTuple):
    """Each year one flood reaches all the houses, and perhaps a factory."""

    houses: int
    chance: tuple[float, float]  # of a house's claim, in the mildest and the worst year
    rho: float = 0.0
    factory: int = 0  # its claim, in units
    factory_chance: float = 0.0
    layer: tuple[float, float] | None = None  # attachment and limit, in units
    perspective: str = "insured"
    loss: float = 1.0  # whose chance is asked for, in units

    @property
    def chances(self):
        return np.linspace(*self.chance, YEARS)

    def model(self):
        hazard = pl.DataFrame({"year": range(YEARS), "risk_id": 0, "probability": self.chances})
        if self.factory:
            factory = hazard.with_columns(risk_id=1, probability=self.factory_chance)
            hazard = pl.concat([hazard, factory.cast(hazard.schema)])
        hazard = hazard.with_columns(event_id="year", damage_mean=1.0, damage_sd=0.0)
        portfolio = pl.DataFrame(
            {
                "risk_id": [0, 1],
                "value": [self.houses * UNIT, self.factory * UNIT],
                "subrisks": [self.houses, 1],
            }
        )
        return jf.load(hazard, portfolio, years=YEARS, correlation=self.rho)

    def run(self, source, **options):
        if self.layer:
            attachment, limit = self.layer
            treaty = {"ReinsType": "CXL", "PlacedPercent": 1.0, "InuringPriority": 1}
            treaty |= {"OccAttachment": attachment * UNIT, "OccLimit": limit * UNIT}
            options |= {"reinsurance": pl.DataFrame([treaty]), "perspective": self.perspective}
        options = {"method": "direct", "return_periods": PERIODS, "tvar": True} | options
        return jf.return_levels(source, losses=[self.loss * UNIT], **options)

    def year_laws(self):
        """The chance of each gross total, by year."""
        z = np.linspace(-8, 8, 801) if self.rho else np.zeros(1)
        weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()

        def given(chance):
            return ndtr((ndtri(chance) + np.sqrt(self.rho) * z) / np.sqrt(1 - self.rho))[:, None]

        laws = np.zeros((YEARS, self.houses + self.factory + 1))
        for law, chance in zip(laws, self.chances, strict=True):
            houses = stats.binom.pmf(np.arange(self.houses + 1), self.houses, given(chance))
            law[: self.houses + 1] += weights @ (houses * (1 - given(self.factory_chance)))
            law[self.factory :] += weights @ (houses * given(self.factory_chance))
        return laws

    def truth(self):
        """The exact value behind each bracket of a result, by its name there."""
        laws = self.year_laws()
        gross = np.arange(laws.shape[1]) * UNIT
        ceded = 0 * gross
        if self.layer:
            ceded = np.clip(gross - self.layer[0] * UNIT, 0, self.layer[1] * UNIT)
        ranked = {"insured": gross, "net": gross - ceded, "ceded": ceded}[self.perspective]

        # The law of the number of years above each total, by adding one year at a time.
        count = np.zeros((YEARS + 1, len(gross)))
        count[0] = 1
        for above in np.cumsum(laws[:, :0:-1], axis=1)[:, ::-1]:
            above = np.append(above, 0)
            count[1:] = count[1:] * (1 - above) + count[:-1] * above
            count[0] *= 1 - above
        passes = np.cumsum(count[:0:-1], axis=0)[::-1]  # P(the r-th largest > total), from r = 1
        means = passes[:, :-1] @ np.diff(ranked)
        ranks = YEARS // np.array(PERIODS)

        def quantile(chance):
            return ranked[(passes[ranks - 1] > 1 - chance).sum(axis=1)]

        average = laws.mean(axis=0)
        return {
            "mean": means[ranks - 1],
            "tvar": means.cumsum()[ranks - 1] / ranks,
            "median": quantile(0.5),
            "interval": (quantile(0.025), quantile(0.975)),
            "aal": average @ ranked,
            "chance": average @ (ranked >= self.loss * UNIT),
            "recovery": average @ ceded,
            "attach_chance": average @ (ceded > 0),
        }


BOOKS = {
    "correlated": Book(2000, (0.02, 0.3), rho=0.2, loss=1200),
    "treaty": Book(2000, (0.02, 0.3), rho=0.2, layer=(900, 400), perspective="net", loss=950),
    "remote layer": Book(2000, (0.1, 0.3), layer=(665, 100), perspective="ceded", loss=5),
    "rare giant": Book(2000, (0.3, 0.3), 0.0, 100, 0.002, (670, 100), "ceded", loss=20),
    "rarer giant": Book(2000, (0.1, 0.3), 0.0, 2000, 5e-5, loss=1500),
    "few claims": Book(30, (0.001, 0.1), loss=8),
}


def misses(result, truth):
    """For each kind of bracket, whether any of the result's fails to hold the exact value."""
    levels = result.to_frame().to_dict()
    rows = dict.fromkeys(["mean", "tvar", "median", "interval"], levels)
    rows |= {"aal": result.to_dict(), "chance": result.losses[0]}
    if result.layers:
        rows |= dict.fromkeys(["recovery", "attach_chance"], result.layers[0])
    missed = {}
    for name, row in rows.items():
        least, most = truth[name] if name == "interval" else (truth[name], truth[name])
        too_high = np.array(row[f"{name}_lower"]) > least * (1 + 1e-9) + 1e-12
        too_low = np.array(row[f"{name}_upper"]) < most * (1 - 1e-9) - 1e-12
        missed[name] = bool(np.any(too_high | too_low))
    return missed
