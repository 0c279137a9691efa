"""Return levels of an event loss table, whose events arrive at Poisson rates."""
