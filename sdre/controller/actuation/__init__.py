"""From the input that the control law asks for to the one that is applied."""
