"""Sparkplug B payloads, written field by field from the standard's numbers."""

import struct

INT16, INT32, INT64, UINT32, FLOAT, DOUBLE, BOOLEAN, STRING, TEMPLATE = 2, 3, 4, 7, 9, 10, 11, 12, 19
NUMBERS = {"name": 1, "alias": 2, "time": 3, "datatype": 4, "historical": 5, "null": 7, "properties": 9}
NUMBERS |= {"int": 10, "long": 11, "float": 12, "double": 13, "boolean": 14, "text": 15, "template": 18}


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    content = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(content)) + content


def metric(quality=None, **parts):
    if quality is not None:
        parts["properties"] = field(1, "Quality") + field(2, field(1, INT32) + field(3, quality))
    floats = {"float": (5, "<f"), "double": (1, "<d")}
    return b"".join(
        varint(NUMBERS[name] << 3 | floats[name][0]) + struct.pack(floats[name][1], value)
        if name in floats
        else field(NUMBERS[name], value)
        for name, value in parts.items()
    )


def members(*metrics):
    return b"".join(field(2, each) for each in metrics)


def payload(time, *metrics):
    return field(1, time) + members(*metrics) + field(3, 0)


def session(number):
    return metric(name="bdSeq", datatype=INT64, long=number)
