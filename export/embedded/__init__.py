"""The float32 exports that a robot loads: ONNX and C."""
