"""The segments' losses after treaties, which need all the segments to be drawn together.

pairs       Draws of each segment's loss in each event.
recoveries  What the treaties leave of those.
net         From those to each segment's net average and levels.
"""
