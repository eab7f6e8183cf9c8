"""What is to be minimised: the system, the data, the unknowns and the noise, as one `Problem`.

docs/architecture.md states the objective, the axis letters and the words that the code uses.
"""
