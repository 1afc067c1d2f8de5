"""A user's members, checked and cached, and A(y) from f."""
