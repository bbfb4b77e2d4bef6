"""What the user asked for, validated: lattices, fields, expressions, settings and case files. No tensors."""
