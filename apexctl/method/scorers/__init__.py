"""Scorers work on features, so one extraction serves them all. Higher is always more out-of-distribution."""
