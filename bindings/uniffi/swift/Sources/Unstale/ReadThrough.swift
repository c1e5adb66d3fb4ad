import Foundation

/// One call of `getOrLoad` after a miss. The native side decides each step; this waits and runs the
/// loader.
final class ReadThrough: Sendable {
  /// Tells a test that a blocking call is about to wait, which Swift cannot ask of a thread.
  static let willBlock = TaskLocal<(@Sendable () -> Void)?>(wrappedValue: nil)

  let raw: RawRead
  private let origin: Origin
  private let running = Locked(true)

  init(_ store: Store, _ entry: RawEntry, _ origin: Origin, blocks: Bool) throws(CacheError) {
    raw = try native {
      try store.raw.readThrough(entry: entry, scope: origin.scope, blocks: blocks)
    }
    self.origin = origin
  }

  var isRunning: Bool { running.value }

  func run<Value>(_ codec: Codec<Value>, _ loader: () throws -> Value) throws -> Value {
    defer { close() }
    var step = try next(timedOut: false)
    while step == .wait { step = try next(timedOut: !Landing(raw).block()) }
    if case .hit(let value) = step { return try codec.decode(value) }
    let value = try Frame.current.withValue(origin.frame(of: self), operation: loader)
    try finish(codec.encode(value), isUnwritten: false)
    return value
  }

  func run<Value>(
    _ codec: Codec<Value>, isolation: isolated (any Actor)?, _ loader: () async throws -> Value
  ) async throws -> Value {
    defer { close() }
    try Task.checkCancellation()
    var step = try next(timedOut: false)
    while step == .wait { step = try await next(timedOut: !Landing(raw).wait()) }
    if case .hit(let value) = step { return try codec.decode(value) }
    let value = try await Frame.current.withValue(
      origin.frame(of: self), operation: loader, isolation: isolation)
    // A cancelled loader may have returned early, with less than the database holds.
    if !Task.isCancelled {
      let bytes = try codec.encode(value)
      try finish(bytes, isUnwritten: await origin.isUnwritten { raw.hingesOnWrites() })
    }
    return value
  }

  private func next(timedOut: Bool) throws(CacheError) -> RawStep {
    try native { try raw.step(timedOut: timedOut) }
  }

  private func finish(_ value: Data, isUnwritten: Bool) throws(CacheError) {
    try native { try raw.finish(value: value, isUnwritten: isUnwritten) }.map(warn)
  }

  private func close() {
    running.update { $0 = false }
    raw.cancel()
  }
}

/// The end of another caller's load. Both ways to wait for it give false if it takes too long.
private struct Landing {
  private final class Waker: RawWake {
    private let action: @Sendable () -> Void
    init(_ action: @escaping @Sendable () -> Void) { self.action = action }
    func wake() { action() }
  }

  private let read: RawRead

  init(_ read: RawRead) { self.read = read }

  func block() -> Bool {
    let landed = DispatchSemaphore(value: 0)
    let limit = read.subscribe(wake: Waker { landed.signal() })
    ReadThrough.willBlock.get()?()
    return limit == 0
      || landed.wait(timeout: .now() + .milliseconds(Int(limit / 1_000_000))) == .success
  }

  func wait() async throws -> Bool {
    let (outcomes, report) = AsyncStream.makeStream(of: Bool.self)
    let limit = read.subscribe(wake: Waker { report.yield(true) })
    if limit == 0 { return true }
    let timer = Task {
      try await Task.sleep(nanoseconds: UInt64(limit))
      report.yield(false)
    }
    defer { timer.cancel() }
    for await hasLanded in outcomes where !Task.isCancelled { return hasLanded }
    throw CancellationError()
  }
}
