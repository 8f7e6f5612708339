"""From a solution to its scores, and from those to covariances, biases and warnings."""
