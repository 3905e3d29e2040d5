"""The convex quadratic programme of bounds, rates, totals and prices."""
