"""Simulation studies. Each module has ``run(scale)``, which yields titled tables."""
