"""The pages: report.html, and the review."""
