FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY engine engine
COPY app app
COPY clients/python/nearfar clients/python/nearfar
RUN python -m venv /opt/nearfar \
    && /opt/nearfar/bin/pip install --no-cache-dir -c constraints.txt ".[cluster,formats]"

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home nearfar \
    && install -d -o nearfar -g nearfar /data /cache
COPY --from=build /opt/nearfar /opt/nearfar
# Kernels are compiled at the first start, for the CPU that runs them, and kept in /cache.
ENV PATH=/opt/nearfar/bin:$PATH \
    NEARFAR_HOST=0.0.0.0 \
    NEARFAR_DATA_DIR=/data \
    NUMBA_CACHE_DIR=/cache
USER 10001
VOLUME ["/data", "/cache"]
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=180s \
    CMD ["python", "-m", "nearfar_server.healthcheck"]
ENTRYPOINT ["nearfar"]
CMD ["serve"]
