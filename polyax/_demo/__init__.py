"""The programs behind `python -m polyax.demo`. They need the extra `polyax[demo]`."""
