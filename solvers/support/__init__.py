"""Errors, warnings, argument checks, memory and threads."""
