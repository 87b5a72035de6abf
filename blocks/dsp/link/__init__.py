"""Groups, beams, channel estimates and rates."""
