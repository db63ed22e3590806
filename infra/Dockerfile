FROM python:3.11-slim

WORKDIR /src
COPY pyproject.toml requirements.lock README.md ./
COPY pipeline pipeline
RUN pip install --no-cache-dir --constraint requirements.lock . \
    && useradd --system --uid 10001 olsen \
    && install -d -o olsen /data

# The filter is compiled for the processor that it finds itself on, so that is kept with the data.
ENV XDG_CACHE_HOME=/data/cache
USER olsen
WORKDIR /data
EXPOSE 9464
ENTRYPOINT ["olsen"]
