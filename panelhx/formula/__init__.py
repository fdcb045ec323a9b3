"""Formula text to terms, and terms to numeric columns."""
