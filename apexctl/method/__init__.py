"""The maths, on tensors, with no I/O."""
