"""Solving a system: over many short intervals at once, or over whole runs."""
