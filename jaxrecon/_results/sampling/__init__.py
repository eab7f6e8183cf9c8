"""The posterior of a fit, by blackjax's NUTS. `sample` is the entry, and `posterior` the result."""
