"""Reads a Blender scene: its subject, materials and cameras. Only `stage` leaves it changed."""
