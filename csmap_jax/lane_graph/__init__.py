"""Mapped lines and traffic to lanes with bounds, neighbours and successors."""
