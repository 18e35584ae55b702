"""Linear response in high throughput: an AiiDA plugin with its own plane-wave engine."""

__version__ = "0.1.0"
