"""The C0 weak Galerkin and interior penalty methods: a fourth-order problem in the state alone."""
