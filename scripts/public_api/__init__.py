"""Checks that programs written against a released commit still compile."""
