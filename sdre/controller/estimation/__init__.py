"""The state estimate: from measurements, and between them."""
