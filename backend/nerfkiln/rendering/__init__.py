"""Rays, occupancy and volume rendering of any field."""
