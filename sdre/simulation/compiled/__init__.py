"""``simulate(compiled=True)``: the whole loop in C, around the generated controller."""
