"""A user's field or mask into an MPS, with a bound on the error."""
