"""The dReal back end."""
