# From the repository's root: docker build -f deploy/Dockerfile -t rpd-dask:local .
FROM python:3.12-slim

WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY rpd_dask rpd_dask
RUN pip install --no-cache-dir ".[s3,dashboard,notify]"
RUN useradd --uid 10001 --create-home rpd && install -d -o rpd /data

USER 10001
WORKDIR /data
# Compiled kernels go here, so the rest of the file system can be read-only.
ENV NUMBA_CACHE_DIR=/tmp/numba
ENTRYPOINT ["rpd-dask"]
CMD ["--help"]
