"""Users' files: cases, arrays, tables and images."""
