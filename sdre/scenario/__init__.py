"""Scenario files: from YAML text to a plant, a solver and the options of a simulation."""
