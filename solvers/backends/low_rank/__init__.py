"""RADI: X as a thin factor, for plants with few inputs and few outputs."""
