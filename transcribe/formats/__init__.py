"""Problem files, expressions, candidate files and solution files."""
