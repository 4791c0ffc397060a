"""The parts of DINOv2 as ONNX nodes, with linear layers that multiply 8-bit integers."""
