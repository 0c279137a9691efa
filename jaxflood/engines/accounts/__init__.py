"""The engines of a model with accounts, whose terms act on sums of rows.

folded   The terms that see only one row, as tiers on that row.
pools    Which leaves the terms treat alike, and in which events the largest such pool is bounded.
tiles    The rows that are drawn, held by event, and laid out for one kernel.
events   Every event's insured, net and ceded loss in every replicate.
years    From those to a year's figures.
engine   From those to a `Solution`.
"""
