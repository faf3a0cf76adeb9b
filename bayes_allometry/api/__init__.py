"""The public functions. Each checks its outputs, calls the layers below, and wraps what they return as a result.

A function imports a stage that its neighbours do not use only when it runs, so that no command waits for another's.
"""
