"""Turns a frame and a model into a `Sample`: float64 values and integer codes, in blocks."""
