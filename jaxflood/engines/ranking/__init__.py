"""From the losses of many years to return levels and TVaRs, for equal or weighted years."""
