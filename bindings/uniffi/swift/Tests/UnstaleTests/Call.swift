import Foundation

@testable import Unstale

/// A read-through call that runs beside the scenario, in a task or on a thread.
///
/// It starts in its starter's frame, and `frame` is its loader's. That is all that tells the cache
/// which loader a call is made in.
final class Call: Sendable {
  private let loaderFrame = Locked<Frame?>(nil)
  private let answer = Locked<Result<String, any Error>?>(nil)
  private let outcome = Locked<Result<String, any Error>?>(nil)
  private let hasWaited = Locked(false)
  private let task = Locked<Task<Void, Never>?>(nil)

  var frame: Frame? { loaderFrame.value }
  var isUnderWay: Bool { frame != nil || outcome.value != nil }

  /// An actor runs its jobs in order, so `start` knows when the call has first suspended.
  private actor Runner {
    func run(
      _ started: CheckedContinuation<Void, Never>, _ call: @Sendable (isolated Runner) async -> Void
    ) async {
      started.resume()
      await call(self)
    }

    func settle() {}
  }

  /// Returns once the call has ended, paused in its loader, or begun to wait.
  func start(
    blocking: Bool, _ view: CacheView<String>, _ key: String, _ tags: [Tag], _ ttl: Duration?
  ) async throws {
    if blocking {
      startThread(view, key, tags, ttl)
      return try await eventually { isUnderWay || hasWaited.value }
    }
    let runner = Runner()
    await withCheckedContinuation { started in
      let running = Task {
        await runner.run(started) { runner in
          do {
            let value = try await view.getOrLoad(key, tags: tags, ttl: ttl, isolation: runner) {
              @Sendable in
              self.loaderFrame.update { $0 = Frame.current.get() }
              try await eventually { self.answer.value != nil }
              return try self.answer.value!.get()
            }
            self.outcome.update { $0 = .success(value) }
          } catch {
            self.outcome.update { $0 = .failure(error) }
          }
        }
      }
      task.update { $0 = running }
    }
    await runner.settle()
  }

  private func startThread(
    _ view: CacheView<String>, _ key: String, _ tags: [Tag], _ ttl: Duration?
  ) {
    let starter = Frame.current.get()
    let noteWait: @Sendable () -> Void = { self.hasWaited.update { $0 = true } }
    Thread.detachNewThread {
      let result = Frame.current.withValue(starter) {
        ReadThrough.willBlock.withValue(noteWait) {
          Result { try view.getOrLoad(key, tags: tags, ttl: ttl, loader: self.loadBlocking) }
        }
      }
      self.outcome.update { $0 = result }
    }
  }

  private func loadBlocking() throws -> String {
    loaderFrame.update { $0 = Frame.current.get() }
    while answer.value == nil { Thread.sleep(forTimeInterval: 0.001) }
    return try answer.value!.get()
  }

  func give(_ result: Result<String, any Error>) { answer.update { $0 = result } }

  func cancel() { task.value?.cancel() ?? give(.failure(CancellationError())) }

  func result() async throws -> String {
    try await eventually { outcome.value != nil }
    return try outcome.value!.get()
  }
}
