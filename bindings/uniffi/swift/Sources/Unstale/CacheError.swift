import Foundation

/// A call that unstale refused. The message says what was wrong and what to do.
public enum CacheError: Error {
  /// A key, tag or nesting was over its limit. The cache and the transaction stay usable.
  case limit(String)
  /// A transaction's calls came in the wrong order, or its block could not commit.
  case transaction(String)
  /// A feed could not start, catch up, or read an event.
  case feed(String)
  /// An entry would depend on a table or row whose changes the cache's feeds cannot report.
  case unknownTable(String)
  /// A loader needs the key that it is loading.
  case cycle(String)
  /// A cache was used after ``Cache/close()``.
  case closed(String)
  /// An argument was out of range, or belongs to another cache.
  case invalidArgument(String)
  /// The codec threw this.
  case coding(any Error)
  /// A bug in unstale.
  case internalFault(String)
}

extension CacheError: CustomStringConvertible, LocalizedError {
  public var description: String {
    switch self {
    case .limit(let message), .transaction(let message), .feed(let message),
      .unknownTable(let message), .cycle(let message), .closed(let message),
      .invalidArgument(let message):
      message
    case .coding(let error): "the value could not be encoded or decoded: \(error)"
    case .internalFault(let message): "unstale has a bug: \(message)"
    }
  }

  public var errorDescription: String? { description }
}

/// Makes a generated call, and throws the package's error in place of uniffi's.
func native<Result>(_ call: () throws -> Result) throws(CacheError) -> Result {
  do {
    return try call()
  } catch {
    throw translated(error)
  }
}

private func translated(_ error: any Error) -> CacheError {
  switch error as? RawError {
  case .Argument(let message): .invalidArgument(message)
  case .Closed(let message): .closed(message)
  case .Cycle(let message): .cycle(message)
  case .Feed(let message): .feed(message)
  case .Limit(let message): .limit(message)
  case .Transaction(let message): .transaction(message)
  case .UnknownTable(let message): .unknownTable(message)
  case nil: .internalFault(error.localizedDescription)
  }
}
