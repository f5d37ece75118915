"""The route for many curves: pack them once, and stream them past a batch of directions at a time.

``packing`` lays the curves out, ``streaming`` is the work of one task, and ``route`` decides where
the packed curves wait and runs the tasks. ``docs/engine.md`` walks through it.
"""
