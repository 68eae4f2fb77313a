import json
import sys
import time

from confluent_kafka import Producer

brokers, prefix, unit, *readings = sys.argv[1:]  # as in: localhost:9092 brsl unit-1 fuel=220.5 air=31.2
# The default partitioner would send most units to a worker that does not own them.
producer = Producer({"bootstrap.servers": brokers, "partitioner": "murmur2_random"})
ts = round(time.time()) * 1000
for channel, value in (reading.split("=") for reading in readings):
    sample = json.dumps({"ts": ts, "value": float(value)})
    producer.produce(f"{prefix}.samples.{channel}", sample, unit, on_delivery=lambda e, _: e and sys.exit(e))
sys.exit("Kafka did not answer" if producer.flush(30) else 0)
