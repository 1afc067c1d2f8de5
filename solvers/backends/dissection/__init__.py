"""The nested-dissection solver, for sparse equations from meshes in two dimensions."""
