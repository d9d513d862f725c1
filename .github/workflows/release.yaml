# Publishes the programs, the image and the chart for a tag such as v0.1.0. It needs the repository variable REGISTRY, a
# host and a path in lower case, and takes the secrets REGISTRY_USERNAME and REGISTRY_PASSWORD. Before the first release, also
# turn on private vulnerability reporting, which SECURITY.md points to.
name: release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions: {}

concurrency:
  group: release-${{ github.ref_name }}

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - uses: actions/setup-go@v6
        with: {go-version-file: go.mod, cache: false}
      - run: make vet verify test

  publish:
    needs: test
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    permissions:
      contents: write
      packages: write
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - uses: actions/setup-go@v6
        with: {go-version-file: go.mod, cache: false}

      - name: Check the tag and the registry before anything is pushed
        run: |
          : "${REGISTRY:?set the repository variable REGISTRY to a host and a path}"
          PLATFORMS=linux/amd64 hack/release "$GITHUB_REF_NAME" "$REGISTRY/lanyard"
          echo "$PWD/.tools/bin" >>"$GITHUB_PATH"

      - name: Sign in to the registry
        env:
          USERNAME: ${{ secrets.REGISTRY_USERNAME || github.actor }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"

      - name: Push the image
        run: |
          docker buildx create --use
          docker buildx build --platform linux/amd64,linux/arm64 --build-arg "VERSION=${GITHUB_REF_NAME#v}" \
            --tag "$REGISTRY/lanyard:${GITHUB_REF_NAME#v}" --metadata-file "$RUNNER_TEMP/image.json" --push .

      - name: Build the programs, and push the chart
        run: |
          digest=$(jq --exit-status --raw-output '."containerimage.digest"' "$RUNNER_TEMP/image.json")
          hack/release "$GITHUB_REF_NAME" "$REGISTRY/lanyard" "$digest"
          helm push "dist/release/lanyard-${GITHUB_REF_NAME#v}.tgz" "oci://$REGISTRY/charts"

      - name: Make the release
        env:
          GH_TOKEN: ${{ github.token }}
          PRERELEASE: ${{ contains(github.ref_name, '-') }}
        run: gh release create "$GITHUB_REF_NAME" dist/release/* --verify-tag --generate-notes "--prerelease=$PRERELEASE"
