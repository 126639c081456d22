"""Speed benchmarks. Each part has ``run()``, which yields tables."""
