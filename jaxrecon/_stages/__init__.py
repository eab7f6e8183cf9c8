"""`reconstruct`, `verify` and `refine`: each checks its arguments and names its result."""
