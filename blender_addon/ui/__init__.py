"""Panels, properties, and operators that only call the layers below."""
