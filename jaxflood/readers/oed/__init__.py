"""Open Exposure Data (OED): location files, peril codes and treaties."""
