"""The methods that minimise a `Problem`.

From the inside out: `descent` is the damped loop, and `fitting` hands it a formulation.
`continuation` makes one attempt, by descents on ever less eased problems. `stages` is the table of
attempts, `standing` says which is due, `runner` makes it, and `driver` adds restarts and
derivatives.
"""
