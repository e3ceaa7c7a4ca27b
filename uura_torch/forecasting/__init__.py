"""Recurrent models of how a channel goes on, and the soft decoder through which they train."""
