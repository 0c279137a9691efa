"""What a run chooses outside its data files: in its scripts and its JSON settings."""
