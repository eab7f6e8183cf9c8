"""The ways to write a `Problem` as a cost with a quadratic model.

`interface.py` says what a formulation must do, and `choice.py` which ones serve a given problem.
"""
