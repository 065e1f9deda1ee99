"""Job scripts and scaling studies. Nothing here starts MPI, except `probe`, in its own process."""
