"""Hand a backend the same problem in a form that it takes, and bring its answer back."""
