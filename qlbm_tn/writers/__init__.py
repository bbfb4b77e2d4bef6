"""VTK and figures, written from plain records, and replacing a file safely."""
