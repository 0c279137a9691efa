"""The paper's sensitivity study, and further scenarios."""
