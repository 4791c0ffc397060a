"""Backbones, which map pixels to features `h`, and heads, which map `h` to embeddings `z`."""
