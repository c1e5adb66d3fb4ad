/// One connection to a SQL database, which a `transaction` block can drive.
///
/// Only ``execute(_:)`` is required. While a block is open, nothing else may use the connection.
public protocol TransactionalConnection: AnyObject, Sendable {
  /// Runs one statement that has no parameters and returns no rows.
  func execute(_ sql: String) async throws

  /// Begins a new transaction, and throws if one is already open. The default executes `BEGIN`.
  func begin() async throws

  /// The default executes `COMMIT`.
  func commit() async throws

  /// The default executes `ROLLBACK`.
  func rollback() async throws

  /// Whether it may have written since ``begin()``. The default is true, so that a block stores its
  /// loads only if it is read-only.
  func hasWritten() async throws -> Bool
}

extension TransactionalConnection {
  public func begin() async throws { try await execute("BEGIN") }
  public func commit() async throws { try await execute("COMMIT") }
  public func rollback() async throws { try await execute("ROLLBACK") }
  public func hasWritten() async throws -> Bool { true }
}

/// One transaction's connection.
final class Session: Sendable {
  let connection: any TransactionalConnection
  /// A savepoint went wrong, so the transaction must not commit.
  let isBroken = Locked(false)
  /// A connection forgets its writes when it rolls back, so from then on its answer is no good.
  let isRollingBack = Locked(false)
  private let savepoints = Locked(0)
  /// Loaders can use the connection of any block that they are in.
  private let around: Session?

  init(_ connection: any TransactionalConnection, around: Session?) {
    (self.connection, self.around) = (connection, around)
  }

  func isUnwritten() async -> Bool {
    guard (try? await connection.hasWritten()) == false, !isRollingBack.value else {
      return false
    }
    return await around?.isUnwritten() ?? true
  }

  /// Opens a savepoint in the database, and returns how statements name it.
  func openSavepoint() async throws -> String {
    let number = savepoints.update { count in
      count += 1
      return count
    }
    let savepoint = "SAVEPOINT unstale_\(number)"
    try await connection.execute(savepoint)
    return savepoint
  }
}
