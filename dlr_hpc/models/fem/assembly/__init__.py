"""From forms to the operators and terms of an equation."""
