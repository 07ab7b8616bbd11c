"""The benchmarks. `scripts/bench.py` runs them."""
