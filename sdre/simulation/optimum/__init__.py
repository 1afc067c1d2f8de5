"""The locally optimal input: `finding` refines a `grid`, runs the `search`, then a `replay`."""
