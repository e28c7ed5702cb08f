"""Choosing the device and the kernels."""

from nerfkiln.devices.choice import choose_runtime

__all__ = ["choose_runtime"]
