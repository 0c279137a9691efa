"""The paper's loss model, in which a flooded subrisk loses a Beta share of its value."""
