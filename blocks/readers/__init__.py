"""Readers of users' CSV logs and MATPOWER cases."""
