"""The twin: the simulator, corrected by what the real plant has been seen to do."""
