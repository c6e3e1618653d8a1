"""Benchmarks with fixed attackers, detectors and sizes, so that results compare."""
