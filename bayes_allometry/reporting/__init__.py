"""How results are shown: their sentences, figures and pages."""
