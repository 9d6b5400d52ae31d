name: build

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  addon:
    name: ${{ matrix.platform }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { platform: linux-x64-gnu, runner: ubuntu-24.04 }
          - { platform: linux-arm64-gnu, runner: ubuntu-24.04-arm }
          - { platform: linux-x64-musl, runner: ubuntu-24.04, container: "rust:alpine" }
          - { platform: darwin-arm64, runner: macos-15 }
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: win32-x64-msvc, runner: windows-2025 }
    runs-on: ${{ matrix.runner }}
    container: ${{ matrix.container }}
    timeout-minutes: 45
    steps:
      - if: matrix.container
        run: apk add --no-cache bash build-base git nodejs npm openssl
      - uses: actions/checkout@v5
      - if: ${{ !matrix.container }}
        uses: actions/setup-node@v5
        with:
          node-version: 22
      - if: ${{ !matrix.container }}
        run: rustup update stable --no-self-update
      # The tests then run on the addon that is released, which is linked against an old glibc.
      - if: endsWith(matrix.platform, '-gnu')
        run: node scripts/release-addon.js .
      - run: npm test
      - run: npm run test:exhaustive
      - run: bash .ci/install-check tarballs
        if: runner.os != 'Windows'
      - uses: actions/upload-artifact@v4
        with:
          name: addon-${{ matrix.platform }}
          path: tallystick.${{ matrix.platform }}.node
          if-no-files-found: error

  packages:
    needs: addon
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
      - uses: actions/setup-node@v5
        with:
          node-version: 22
      - run: rustup update stable --no-self-update
      - run: npm run lint
      - run: npm run test:release
      - uses: actions/download-artifact@v5
        with:
          pattern: addon-*
          merge-multiple: true
          path: target/addons
      - run: npm run pack:release -- target/addons
      - run: bash .ci/glibc-check npm/tallystick-linux-*-gnu-*.tgz
      - uses: actions/upload-artifact@v4
        with:
          name: packages
          path: npm/*.tgz
          if-no-files-found: error
