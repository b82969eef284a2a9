"""The closed loop, written once for training, the proof and the exports."""
