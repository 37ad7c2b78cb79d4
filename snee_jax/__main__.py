from ._cli import run_process

run_process()
