"""The same models, written plainly for other programs."""
