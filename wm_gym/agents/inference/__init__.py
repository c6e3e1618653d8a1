"""Working out what the user did not say of an agent. Nothing outside this folder guesses.

training_setup.py   what an agent carries of the environment that it was made for
task.py             which plant or network it is graded on
interface.py        what its actions and observations mean
wrappers.py         which wrappers it acts through
memory.py           whether it has a memory, and how its runs are kept apart
copies.py           copies of a function, for that; with `variables.py` and `snapshot.py`
records.py          all of that, as one `AgentRecord`
"""
