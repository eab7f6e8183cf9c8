"""One search with one score, which is to take the place of the searches in `_discovery`.

`discover` does not use it yet. `python -m bench search` measures it.
"""
