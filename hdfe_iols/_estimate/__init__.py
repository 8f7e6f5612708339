"""From a sample to the root of the estimating equations, or the reason why there is none."""
