"""Verdicts over HTTP. It needs the serve extra, and no torch."""
