"""The state–adjoint method: the conforming state equation, with the control as an unknown."""
