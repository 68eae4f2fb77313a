"""An archive of Kafka's loaded classes, which nearly halves the work of each of a run's broker starts."""

import os
import shlex
import tempfile
from pathlib import Path

from app.broker import ApacheKafka
from app.broker.apache import LIGHT_JVM
from app.broker.jars import cache_directory, find_java, java_version, why_no_apache_kafka

OPTIONS = "BRSL_JAVA_OPTIONS"


def share_classes():
    """For the brokers that this process starts. Java passes over an archive that does not fit."""
    if os.environ.get(OPTIONS) or os.environ.get("KAFKA_HOME") or why_no_apache_kafka():
        return
    archive = cache_directory().with_suffix(f".java-{java_version(find_java())}.jsa")
    if not archive.exists():
        archive.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=archive.parent) as directory:
            os.environ[OPTIONS] = f"{LIGHT_JVM} -XX:ArchiveClassesAtExit=classes.jsa"
            with ApacheKafka(Path(directory)):
                draft = Path(directory, "classes.jsa")
                draft.unlink(missing_ok=True)  # that of the tool which formatted the folder
            if draft.exists():
                draft.replace(archive)
    os.environ[OPTIONS] = f"{LIGHT_JVM} {shlex.quote(f'-XX:SharedArchiveFile={archive}')}"
