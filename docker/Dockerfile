FROM python:3.11-slim-bookworm

COPY . /tmp/source
RUN pip install --no-cache-dir --constraint /tmp/source/constraints.txt "/tmp/source[msk,registry,sparkplug]" \
    && rm -r /tmp/source \
    && useradd --uid 10001 --create-home brsl \
    && install -d -o brsl -g brsl /data

USER 10001
WORKDIR /data
# The engine is compiled on first use. On the volume, that outlasts the container.
ENV NUMBA_CACHE_DIR=/data/compiled PYTHONUNBUFFERED=1
EXPOSE 6066
ENTRYPOINT ["brsl"]
CMD ["--help"]
