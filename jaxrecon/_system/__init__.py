"""The numerical side of a model: expressions, and the system of ODEs that they define."""
