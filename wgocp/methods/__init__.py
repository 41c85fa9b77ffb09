"""The discretisations, behind the one interface in `interface`."""
