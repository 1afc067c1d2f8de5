"""The closed loop linearised at its target: its matrices, its poles, and the part at fault."""
