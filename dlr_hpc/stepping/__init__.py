"""Time: explicit and implicit steps, and the choice of their length."""
