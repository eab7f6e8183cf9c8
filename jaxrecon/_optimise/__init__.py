"""Methods that minimise a `Problem`. `method.py` has their interface, and `driver.py` runs one."""
