"""The quantum algorithm: gates, block encodings, the dilated circuit, amplification and export."""
