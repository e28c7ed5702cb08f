"""Scores on held-out views, and reports of them. Nothing here feeds back into training."""
