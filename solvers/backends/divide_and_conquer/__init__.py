"""What `hss` and `dissection` share: solve the parts alone, then add their coupling's effect."""
