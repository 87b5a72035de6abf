"""Text, tables and arrays in files, as people and their tools save them."""
