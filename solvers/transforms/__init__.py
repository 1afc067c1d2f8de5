"""Equivalent equations that suit a backend better, and the way back from their solutions."""
