"""Pickles of `sdre.run` name this module."""

from sdre.scenario.running import run

__all__ = ["run"]
