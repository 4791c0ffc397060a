"""Which images are copies of one picture: re-encoded, resized, brightened, flipped or slightly shifted."""

from apexctl.data.near_copies.groups import find_groups

__all__ = ["find_groups"]
