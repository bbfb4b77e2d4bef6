"""HDF5, VTK and figures, written from plain records."""
