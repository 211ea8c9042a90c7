"""One folder for each model, with its start, its fit, its result and its saved records.

``problem.py`` says what the tasks may ask of any of them.
"""
