"""A loss model, a law, a method and a reader each take one class, and at most one registration."""

import json
import subprocess
import sys
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxflood as jf
from jaxflood.engines import METHODS
from jaxflood.engines.averages import gross_average
from jaxflood.engines.bounded import BoundedEngine
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.solution import Bounds, Estimates, Figure, Levels, Range, Solution
from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.laws import BOUNDS
from jaxflood.laws.base import Envelope
from jaxflood.losses.base import Claims, LossModel
from jaxflood.losses.insured import Insured
from jaxflood.model.batch import Batch
from jaxflood.model.source import EventSet
from jaxflood.readers import READERS
from jaxflood.readers.base import Reader
from tests.portfolios import columns, standard_error

YEARS, PERIODS = 20, [5, 20]
SIZE = np.linspace(50, 150, 400)
YEAR = np.arange(400) % YEARS


@dataclass(frozen=True, eq=False)
class Uniform(LossModel):
    """With some chance, a loss that is uniform from 0 to `size`."""

    chance: np.ndarray
    size: np.ndarray

    def terms(self):
        raw = self.chance / np.arange(2, 6)[:, None]
        return jf.Terms.from_raw(np.ones_like(self.size), raw, self.chance).scaled(self.size)

    def exceedance(self, x):
        return self.chance * np.maximum(1 - x / self.size, 0)

    def draw(self, rng, replicates):
        row, replicate = np.nonzero(rng.random((len(self.size), replicates)) < self.chance[:, None])
        yield Claims(row, replicate, rng.uniform(0, self.size[row]))

    def shifted(self, shift, *, balanced=False):
        return replace(self, size=self.size * (1 + shift))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cantelli(Envelope):
    def beyond(self, x):
        return 1 / (1 + jnp.maximum(x, 0) ** 2)

    def distance(self, p, q):
        return jnp.sqrt(q / p)


class Extremes(CatalogueEngine):
    """Every year loses its least, or its most."""

    guarantee = "proved"

    def solve_problem(self, problem):
        years = problem.losses.moments
        low, mean, high = (
            problem.ranks.measure(losses, tvar=False).level
            for losses in (years.low, years.mean, years.high)
        )
        ends = Range(low, high)
        estimates = Estimates(Figure.of(mean), interval=ends, catalogue=ends)
        levels = Levels(problem.periods, Bounds(ends, ends, ends), estimates)
        return Solution(levels, gross_average(problem.summary))


class Sizes(Reader):
    kind = "a list of sizes"

    def recognises(self, sources, options):
        return [path.suffix for path in sources.paths] == [".sizes"]

    def read(self, sources, options):
        size = np.array(json.loads(sources.paths[0].read_text()))
        return model_of(Uniform(np.full_like(size, 0.5), size))


def model_of(losses):
    cells = pl.DataFrame({"year": map(str, range(YEARS))}).with_columns(event=pl.lit("1"))
    portfolio = pl.DataFrame({"risk_id": map(str, range(len(SIZE))), "value": SIZE})
    batch = Batch(losses, cells, cell=YEAR, risk=np.arange(len(SIZE)))
    return jf.Model(event_set=EventSet(YEARS), parts=[batch.part], portfolio=portfolio)


GROSS = Uniform(np.full_like(SIZE, 0.5), SIZE)
# Some rows never reach the deductible, some never the limit, and some pass both.
NET = Insured(GROSS, Tiers([Rule(deductible=60.0, limit=40.0)]))


def levels(losses, **options):
    return columns(jf.return_levels(model_of(losses), return_periods=PERIODS, **options))


@pytest.mark.parametrize("row", [0, 100, 399])
def test_a_contract_needs_only_a_loss_models_exceedance(row):
    size, terms = SIZE[row], NET.terms()

    def mean_of(f):
        claim, _ = quad(lambda x: f(np.clip(x - 60, 0, 40)), 0, size, points=[60, 100])
        return (f(0) + claim / size) / 2

    mean = mean_of(lambda y: y)
    central = [mean_of(lambda y, k=k: (y - mean) ** k) for k in (2, 3, 4)]
    expected = [1, mean, *central, 0, np.clip(size - 60, 0, 40), max(1 - 60 / size, 0) / 2]
    assert_allclose([field[row] for field in terms], expected, rtol=1e-9)


@pytest.mark.parametrize("losses", [GROSS, NET], ids=["gross", "net"])
def test_a_new_loss_model_is_bounded_and_simulated(losses):
    found, drawn = levels(losses), levels(losses, method="standard", replicates=4000)
    error = 4 * standard_error(drawn, 4000)
    assert np.all(found["mean_lower"] < drawn["estimate"] - error)
    assert np.all(found["mean_upper"] > drawn["estimate"] + error)
    assert np.all(np.abs(found["estimate"] - drawn["estimate"]) < error + 0.01 * drawn["estimate"])


def test_a_new_loss_model_serves_a_study():
    # B2 scales with the losses. `sharp` only nearly does, as its octaves are fixed in money.
    study = jf.sensitivity(model_of(GROSS), scenarios=["P0", "P1"], return_periods=[5], bound="b2")
    before, after = (row["median_upper"] for row in study.levels)
    assert after / before == pytest.approx(1.05, rel=1e-3)


@pytest.mark.parametrize("method", ["analytic", "direct"])
def test_a_new_law(method, monkeypatch):
    monkeypatch.setitem(BOUNDS, "cantelli", f"{__name__}:Cantelli")
    monkeypatch.setattr(BoundedEngine, "bound_names", tuple(BOUNDS))  # as on import
    found = levels(replace(GROSS, chance=0.5 * (YEAR == 0)), method=method, bound="cantelli")
    # The 20-year level is the only loss. Cantelli's medians are one standard deviation away.
    size = SIZE[YEAR == 0]
    mean, sd = size.sum() / 4, np.sqrt((size**2).sum() * 5 / 48)
    error = 1e-3 if method == "analytic" else 4 / np.sqrt(1000)  # the density there is 1 / (2 sd)
    ends = [found["median_lower"][1], found["median_upper"][1]]
    assert_allclose(ends, [mean - sd, mean + sd], atol=error * sd)


def test_a_new_method(monkeypatch):
    monkeypatch.setitem(METHODS, "extremes", f"{__name__}:Extremes")
    result = jf.return_levels(model_of(GROSS), method="Extremes", return_periods=[YEARS])
    (row,), most = result.levels, np.bincount(YEAR, SIZE).max()
    found = [row[name] for name in ("interval_lower", "estimate", "interval_upper")]
    assert_allclose(found, [0, most / 4, most])
    assert (result.method, result.bound) == ("extremes", None)
    assert "Guaranteed" in str(result)


def test_a_new_reader(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxflood.analyses.loading.READERS", [f"{__name__}:Sizes", *READERS])
    path = tmp_path / "portfolio.sizes"
    path.write_text(json.dumps(SIZE.tolist()))
    assert jf.summarise(jf.load(path)).aal == pytest.approx(SIZE.sum() / 4 / YEARS)
    with pytest.raises(jf.InputError, match="decimal= does not apply to a list of sizes"):
        jf.load(path, decimal=",")


def test_the_command_line_offers_what_is_registered_without_importing_it():
    script = """
from jaxflood import engines, laws
laws.BOUNDS["cantelli"] = engines.METHODS["extremes"] = "not.imported:Yet"
from jaxflood.cli import main
main()
"""
    shown = subprocess.check_output([sys.executable, "-c", script, "run", "--help"], text=True)
    assert "cantelli" in shown
    assert "extremes" in shown
