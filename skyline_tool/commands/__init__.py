"""One file for each command. The public calls take the command's options.

See docs/reference/python.md.

Each analysis writes a result folder and returns the contents of its run.json, or raises
InputError. `workers=None` takes as many cores as pay off; with more than one, make the call under
`if __name__ == "__main__":`.
"""
