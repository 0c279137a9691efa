"""The moments and draws of Oasis's ground-up losses. docs/oasis-maths.md has the maths.

From the rows down:

sites      A row is one site in one event: its size times a case.
cases      A case is a hit under one mix of values. Its loss is a mixture over scenarios.
hits       A hit is a site under one hazard. The site's items are its members.
scenarios  A scenario gives each member an intensity.
laws       A law is the loss in one scenario.
cumulants  A law is a sum of independent blocks, whose cumulants add.
blocks     A block is the groups that `caps` join, integrated on their `nodes`.
curves     A curve is the damage at each value of a group's uniform.

`moments` is the exact short cut for a site that is one group, `grid` spans the common factors,
and `effective` mixes curves over intensities.
"""
