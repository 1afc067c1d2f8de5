"""The closed loop linearised at its target: its poles, its margins, and the part at fault."""
