"""The steps that commands are made of: reading their inputs, applying a fit, and tabulating what comes out."""
