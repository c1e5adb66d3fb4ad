// swift-tools-version: 6.0
// `make dist-swift` completes this package with the generated bindings and the native library.

import Foundation
import PackageDescription

func has(_ path: String) -> Bool {
  FileManager.default.fileExists(atPath: "\(Context.packageDirectory)/\(path)")
}

let isForApple = has("UnstaleFFI.xcframework")
let library: [LinkerSetting] = [
  .unsafeFlags(["-L", "\(Context.packageDirectory)/lib"]), .linkedLibrary("unstale_uniffi"),
]

let package = Package(
  name: "Unstale",
  platforms: [.macOS(.v13), .iOS(.v16), .tvOS(.v16), .watchOS(.v9)],
  products: [.library(name: "Unstale", targets: ["Unstale"])],
  targets: [
    isForApple
      ? .binaryTarget(name: "UnstaleFFI", path: "UnstaleFFI.xcframework")
      : .systemLibrary(name: "UnstaleFFI"),
    .target(
      name: "Unstale", dependencies: ["UnstaleFFI"], linkerSettings: isForApple ? [] : library),
  ]
)

// The distributed package has neither.
if has("Tests") {
  package.targets += [
    .systemLibrary(name: "CSQLite", path: "Tests/CSQLite"),
    .testTarget(name: "UnstaleTests", dependencies: ["Unstale", "CSQLite"]),
  ]
}
if has("Sources/Benchmark") {
  package.targets.append(.executableTarget(name: "Benchmark", dependencies: ["Unstale"]))
}
