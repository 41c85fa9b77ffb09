"""Local minima of smooth programmes, in which the controls may stand anywhere."""
