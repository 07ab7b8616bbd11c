"""The map: Ψ from states to cells, beliefs over those, their thresholds, and the screen.

A belief is (safe, unsafe, uncertainty): three masses that sum to 1, along an array's last axis.
"""
