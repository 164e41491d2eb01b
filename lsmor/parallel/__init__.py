"""Rows spread over MPI ranks. Nothing above this layer sees a rank."""
