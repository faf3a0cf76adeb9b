from .fit_figures import sampler_figure  # noqa: F401  # TRANSITION
