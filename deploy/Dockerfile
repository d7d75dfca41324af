ARG RUST_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

# The workspace with every source file emptied. It changes only when a manifest does, or a crate's
# roots, so the dependencies below stay cached under any builder.
FROM ${RUST_IMAGE} AS skeleton
COPY . /skeleton
RUN cd /skeleton \
    && find . -type f ! -name 'Cargo.*' ! -name lib.rs ! -name main.rs ! -name build.rs -delete \
    && find . -name lib.rs -exec truncate -s 0 {} + \
    && find . \( -name main.rs -o -name build.rs \) -exec sh -c 'echo "fn main() { }" > "$1"' - {} \; \
    && find . -type d -empty -delete

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY --from=skeleton /skeleton .
RUN cargo build --release --locked -p trunkline
COPY . .
# Cargo goes by times, and the real sources may be older than the build of the empty ones.
RUN find . -path ./target -prune -o -name '*.rs' -exec touch {} + \
    && cargo build --release --locked -p trunkline \
    && strip -o /trunkline target/release/trunkline

FROM ${BASE_IMAGE} AS runtime
# A new volume takes its owner from this folder.
RUN useradd --system --uid 10001 trunkline && install -d -o trunkline /secrets
COPY --from=build /trunkline /usr/local/bin/trunkline
USER 10001
ENV TRUNKLINE_ADMIN_LISTEN=0.0.0.0:9090
EXPOSE 7000 8080 8443 9090 50051 55321
HEALTHCHECK --interval=5s --timeout=5s --start-period=10s CMD ["trunkline", "health"]
ENTRYPOINT ["trunkline"]
