"""report.html: what a command changed, and what needs a look; see docs/guides/review.md."""
