"""Readers of the files that `semiflex plan` takes. A refusal names the file, the line and the cause."""
