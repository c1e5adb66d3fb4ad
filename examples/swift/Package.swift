// swift-tools-version: 6.0
// Unpack the archive from `make dist-swift` beside this folder, then: swift run

import PackageDescription

let package = Package(
  name: "Orders",
  platforms: [.macOS(.v13)],
  dependencies: [.package(path: "../Unstale")],
  targets: [
    .systemLibrary(name: "CSQLite", providers: [.apt(["libsqlite3-dev"])]),
    .executableTarget(name: "Orders", dependencies: ["Unstale", "CSQLite"]),
  ]
)
