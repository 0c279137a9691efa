"""The sensitivity study: the paper's scenarios, and the user's own.

study          `sensitivity` itself.
scenarios      The arguments, as scenarios.
changes        The model as a scenario changes it. `dropping` and `reweighting` make two kinds.
capping        How much of an upward shift the cap on a mean damage ratio holds back.
trials         What a study needs from each changed model. There are three ways to get it:
catalogue      from a catalogue's sums, with `claims` for the few and `perturbations` for coins;
accounts       from the engine of a model with accounts;
rates          from the exact laws of an event loss table, or from its `paired_years`.
effects        Each scenario's trials, compared with those of the base.
pooling        The bounds on a level, over a scenario's perturbations.
pairing        A change and its error, from replicates that share their random numbers.
"""
