"""Makes damaged model files out of sound ones."""

import copy
import json

STRANGE = [
    *(None, True, 0, -1, 0.5, 101, 10**9, 10**400, 1e308, -1e308, 5e-324, float("nan")),
    *("", " ", "S", "N", "t", "rt", "None", "_1", "kind", "\0", "\ud800", "1/0", "9" * 400),
    *("__import__('os')", "lag(I, -1)", "lag(beta, beta)", "I.sel(age=[])", "recovery.to(Z)"),
    *("active('stop')", "cumulative(1)", "recent(S, 0)", "interpolate({})", "1 and 2", "I > 1"),
    *("2021-02-30", "0001-01-01", "9999-12-31 23:59", "2021-01-01 ../../x", "Europe/Londo"),
    *([], [[]], [None, None], [1, 2], [[1, 2]], [[{}, {}]], {}, {"kind": []}, {"kind": "all"}),
    {"kind": "Number", "value": "nan"},
    {"kind": "by label", "values": {}},
    {"kind": "by label", "values": {}, "others": None},
    {"kind": "Series", "points": {}},
]


def places(data):
    """List each container with each of its keys."""
    keys = list(data) if isinstance(data, dict) else range(len(data))
    inner = [data[key] for key in keys if isinstance(data[key], (dict, list))]
    return [(data, key) for key in keys] + [place for x in inner for place in places(x)]


def mutated(content, chance):
    """Change a file's bytes, or its structure, in a few places."""
    if chance.random() < 0.15:
        at, length = chance.randrange(len(content)), chance.choice([0, 1, 1, 5, len(content)])
        return content[:at] + chance.randbytes(chance.randint(0, 2)) + content[at + length :]
    document = json.loads(content)
    for _ in range(chance.choice([1, 1, 1, 2, 3])):
        (holder, key), (other, name) = chance.choices(places(document), k=2)
        how, held = chance.random(), holder[key]
        if how < 0.15:
            del holder[key]
        elif how < 0.25 and isinstance(holder, dict) and isinstance(other, dict):
            holder[name] = copy.deepcopy(other[name])
        elif how < 0.4 and isinstance(held, str) and isinstance(other[name], str):
            join = chance.choice(["{} + {}", "{} ** {}", "lag({}, {})", "{}.sel(age='old') / {}"])
            holder[key] = join.format(held, other[name])
        elif how < 0.5:  # something of the same type, which gets further
            alike = [x[k] for x, k in places(document) if type(x[k]) is type(held)]
            holder[key] = copy.deepcopy(chance.choice(alike))
        else:
            holder[key] = copy.deepcopy(other[name] if how < 0.7 else chance.choice(STRANGE))
    return json.dumps(document).encode()
