"""Policies that move each unit's own dose: shifts, ceilings and floors."""
