"""The plants, agents and rival rules that the sections measure."""
