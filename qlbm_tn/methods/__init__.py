"""One module for each method. They share one budget, one observer and one result."""
