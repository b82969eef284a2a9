"""Stepping and scoring many closed loops at once."""
