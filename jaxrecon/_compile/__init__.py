"""Everything that reads jaxprs, sets XLA's options or depends on the version of JAX."""
