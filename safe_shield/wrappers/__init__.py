"""Gymnasium: the wrapper that drives a `Supervisor`, and sharing over vector envs."""
