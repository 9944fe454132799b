"""One solve as a team: each member builds and keeps one stretch of the steps. See `lp/team.py`."""
