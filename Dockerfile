FROM python:3.11-slim

RUN useradd --create-home --uid 10001 stochstab \
    && install -d -o stochstab -g stochstab /data

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src

USER 10001
WORKDIR /home/stochstab
# Only a container without STOCHSTAB_REDIS_URL keeps jobs here.
ENV STOCHSTAB_DATA_DIR=/data
EXPOSE 8000

ENTRYPOINT ["stochstab"]
CMD ["serve", "--host", "0.0.0.0"]
