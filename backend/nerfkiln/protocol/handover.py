"""The former name of `exchange`, until its last users have switched."""

from nerfkiln.protocol.exchange import SUFFIX, opened, write

__all__ = ["SUFFIX", "opened", "write"]
