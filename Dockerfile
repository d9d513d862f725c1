# `make image` builds the same image without Docker; a test in hack/tools/image keeps the two alike.
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
ENV CGO_ENABLED=0 GOTOOLCHAIN=auto
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION=dev
RUN GOOS=linux GOARCH=$TARGETARCH go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o / ./cmd/lanyard ./cmd/lanyard-slim

FROM scratch
ARG VERSION=dev
LABEL org.opencontainers.image.title=lanyard
LABEL org.opencontainers.image.version=$VERSION
LABEL org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /lanyard /lanyard
COPY --from=build /lanyard-slim /lanyard-slim
USER 65532:65532
ENTRYPOINT ["/lanyard"]
