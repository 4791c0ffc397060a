"""What runs a trained detector. It needs NumPy, Pillow and ONNX Runtime, and no torch."""
