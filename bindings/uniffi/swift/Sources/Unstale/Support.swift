import Foundation

/// A value behind a lock. `Mutex` would need iOS 18.
final class Locked<Value: Sendable>: @unchecked Sendable {
  private let lock = NSLock()
  private var stored: Value

  init(_ value: Value) { stored = value }

  var value: Value { update { $0 } }

  func update<Result>(_ change: (inout Value) -> Result) -> Result {
    lock.withLock { change(&stored) }
  }
}

/// Runs a call that blocks, away from the threads that tasks share.
func offload<Result: Sendable>(
  _ call: @escaping @Sendable () throws -> Result
) async throws(CacheError) -> Result {
  let outcome = await withCheckedContinuation { continuation in
    DispatchQueue.global().async { continuation.resume(returning: Swift.Result(catching: call)) }
  }
  return try native { try outcome.get() }
}

func warn(_ message: String) {
  try? FileHandle.standardError.write(contentsOf: Data("unstale: \(message)\n".utf8))
}

extension Duration {
  /// Nanoseconds, where the largest number stands for ever. The native side refuses a negative one.
  var saturatedNanos: Int64 {
    let limit = Duration.nanoseconds(Int64.max)
    if self >= limit { return .max }
    if self < .zero { return -1 }
    return components.seconds * 1_000_000_000 + components.attoseconds / 1_000_000_000
  }
}

/// What the benchmark compares a hit with.
package enum EmptyCall {
  package static func withoutArguments() { rawNothing() }

  package static func likeGet<Value>(on cache: Cache<Value>, _ key: String) -> Data {
    cache.store.raw.echo(key: key)
  }
}
