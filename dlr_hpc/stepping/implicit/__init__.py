"""The implicit step, in which every particle solves its own equation."""
