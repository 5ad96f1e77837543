"""Unmodified programs that have only CORBA_JOB: python -m benchmarks.programs"""
