"""Times, each beside its peer's from the same run. Run it on a quiet machine: python -m benchmarks.speed --data DIR"""
