"""Fields for ParaView and for the report."""
