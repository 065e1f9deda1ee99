"""The formats that a run stores."""
