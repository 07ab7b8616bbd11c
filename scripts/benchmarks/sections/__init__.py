"""What is measured. Each module has a dict `SECTIONS`, of functions from a `Suite` to its tables."""
