"""The page on which the analyst looks and decides, and its server; see docs/guides/review.md."""
