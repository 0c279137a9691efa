"""The engines of a model with accounts, whose terms act on sums of rows.

folded   The terms that see only one row, as tiers on that row.
pools    Which leaves the terms treat alike, and in which events the largest such pool is bounded.
tiles    The rows that are drawn, held by event and cut into tiles.
scoring  Which of them the device draws, and by what law.
claims   A tile's draws.
layout   The book's ledger, laid out for a tile.
paying   Each tile's claims, paid through its ledger.
events   From those, every event's insured, net and ceded loss in every replicate.
inuring  Further passes, for treaties whose yearly terms inure to others.
years    From events to a year's figures.
engine   From those to a `Solution`.
"""
