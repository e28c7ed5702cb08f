"""Representations of density and colour in the unit cube."""
