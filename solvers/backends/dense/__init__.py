"""The dense solver: the reference, and the kernel of the hierarchical ones."""
