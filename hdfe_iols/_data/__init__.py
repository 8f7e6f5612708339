"""From a frame and a model to one mask, float64 arrays and integer codes, in blocks."""
