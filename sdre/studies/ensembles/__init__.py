"""One loop from many starts and with many plant parameters."""
