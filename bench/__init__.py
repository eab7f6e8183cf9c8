"""Benchmarks beside the peers. Run `python -m bench --help` in a checkout."""
