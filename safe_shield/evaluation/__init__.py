"""Measuring shields: the exploration benchmark, scores on held-out states, and their intervals."""
