"""From a plant in Python to C."""
