"""Matrix kernels. Nothing here knows about control."""
