"""The figures, as SVG to put inline. Their keys and captions are HTML, where long names can wrap."""
