"""The state behind the calculators: the user's structure and keywords, and the outputs held.

Each link turns the present keywords into a graph of stages, and answers ASE's questions from it.
Nothing is ever invalidated: a changed keyword gives another key, which is simply not found.
"""
