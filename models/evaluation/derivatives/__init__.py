"""Every finite difference of a plant, and the mean of its Jacobian along a segment."""
