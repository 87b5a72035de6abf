"""Files, GNU Radio and radios."""
