"""Writes the dataset folder. Every file goes in under a receipt."""
