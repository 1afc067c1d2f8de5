"""The divide-and-conquer solver, for quasiseparable equations."""
