"""Choosing the training, calibration and test images of a source."""

from apexctl.data.splits.dividing import Splits, make_splits

__all__ = ["Splits", "make_splits"]
