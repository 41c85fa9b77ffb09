"""Problems in time, by the state–adjoint method with the state eliminated."""
