"""Beliefs about safety on a grid, and their adaptation to the real system.

A belief is (safe, unsafe, uncertainty): three masses that sum to 1, along an array's last axis.
"""
