"""The ray fit of the `live` receiver."""
