ARG BASE=python:3.14-slim

FROM $BASE AS build
COPY . /src
RUN python3 -m venv /opt/stochstab \
    && /opt/stochstab/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

FROM $BASE
RUN useradd --create-home --uid 10001 stochstab \
    && install -d -o stochstab -g stochstab /data
COPY --from=build /opt/stochstab /opt/stochstab

USER 10001
WORKDIR /home/stochstab
# /data holds the key that --make-key makes and, without STOCHSTAB_REDIS_URL, the jobs.
ENV PATH=/opt/stochstab/bin:$PATH STOCHSTAB_DATA_DIR=/data
VOLUME /data
EXPOSE 8000

ENTRYPOINT ["stochstab"]
CMD ["serve", "--host", "0.0.0.0", "--make-key"]
