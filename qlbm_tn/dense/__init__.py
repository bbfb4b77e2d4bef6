"""The LBM on plain arrays, which the dense method, steady states on nodes and the weights of growth all use."""
