"""The names under which a checkpoint stores a run's arrays.

An array is named by the path to its field, such as "blocks/chains/best/position", unless this table gives
another. So a field that is renamed or moved gets a row here, and the files stay as they are.
"""

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._run.storage import named_leaves

# The start of a path, and what stands for it in a file. The first that matches applies.
_STORED_AS = {
    "blocks/memory/descents/rounds/": "blocks/memory/descents/annealing/",
    "blocks/memory/rounds/": "blocks/memory/",
    "blocks/memory/tabu/": "blocks/memory/tabus/",
    "turn/kernel": "turn/search",
    "turn/work/done": "turn/notes/ledger/work",
    "turn/work/": "turn/notes/ledger/",
    "turn/notes/descents/work_at_record": "turn/notes/ledger/work_at_record",
    "turn/notes/descents/holds_record": "turn/notes/ledger/is_descents_record",
    "turn/notes/descents/is_alone": "turn/notes/ledger/is_opening",
    "turn/notes/tabu": "turn/notes/horizon",
}


def renamed(name: str, prefixes: dict[str, str]) -> str:
    prefix = next((prefix for prefix in prefixes if name.startswith(prefix)), None)
    return name if prefix is None else prefixes[prefix] + name.removeprefix(prefix)


def stored_arrays(prefix: str, tree: PyTree) -> dict[str, AnyArray]:
    return {renamed(path, _STORED_AS): leaf for path, leaf in named_leaves(prefix, tree).items()}
