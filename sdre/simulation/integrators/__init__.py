"""The methods that move a closed loop through time."""
