"""Newton's method for a nonlinear state equation, around any method for linear ones."""
