"""Accuracy, speed and memory, beside peers and the papers."""
