"""Oasis's sites as the device draws them, against the host's draws from the same uniforms."""

import jax
import numpy as np
import pytest
from scipy.special import ndtr

from jaxflood.losses.oasis import scored, sites
from jaxflood.readers.oasis.load import load_oasis
from scripts.oasis_models import DEPENDENCE

REPLICATES = 200


@pytest.mark.parametrize("name", DEPENDENCE)
def test_each_member_loses_what_it_does_on_the_host(name, tmp_path, monkeypatch):
    monkeypatch.setattr(scored, "WORTH_SPLITTING", 1)
    rng = np.random.default_rng(1)
    batch = max(load_oasis(DEPENDENCE[name].write(tmp_path)).batches(), key=members_of)
    live = np.flatnonzero(batch.losses.terms().high > 0)
    whole = batch.losses.take(live)
    losses = whole.take(scored.by_live_members(whole)[0])
    hit = losses.cases.hit[losses.case]
    members = members_of(batch)
    own = rng.standard_normal((len(hit), 2 * members, REPLICATES))
    common = rng.standard_normal((len(hit), 10, REPLICATES))
    row = np.arange(len(hit))[:, None]

    def scores(links, first_leader=0):
        rho = links.rho[..., None]
        latent = np.sqrt(1 - rho) * own[row, first_leader + links.leader]
        return (latent + np.sqrt(rho) * common[row, links.factor]).swapaxes(0, 1)

    hits = losses.cases.hits
    uniforms = [ndtr(scores(hits.damage.take(hit)))]
    if (hits.number[hit] > 1).any():
        uniforms.append(ndtr(scores(hits.hazard.take(hit), first_leader=members)))
    monkeypatch.setattr(sites, "_uniforms", lambda *_: uniforms.pop())
    expected = losses.simulate_members(rng, np.zeros(len(hit), int), REPLICATES, {})

    device = scored.scored_sites(losses)
    arguments = device.rows(losses), scores(device.links.take(hit)).astype(np.float32)
    drawn = np.zeros_like(expected)
    for member, amounts in jax.jit(scored.SiteLaw.losses)(device.law, *arguments).items():
        drawn[member] = amounts
    assert expected.any()
    np.testing.assert_allclose(drawn, expected, atol=1e-4 * expected.max())


def members_of(batch):
    return batch.losses.cases.hits.first.shape[1]
