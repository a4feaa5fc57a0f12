"""Executes the Wonderboom specification and generates test vectors from it."""
