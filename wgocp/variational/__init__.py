"""A `FormProblem` as a smooth programme: its fields, its forms and their derivatives."""
