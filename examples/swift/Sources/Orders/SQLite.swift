import CSQLite
import Unstale

/// Just enough of a SQLite connection to run a transaction on.
actor SQLite: TransactionalConnection {
  struct Failure: Error { let message: String }

  /// Owns the connection, which only the actor uses.
  private final class Handle {
    var pointer: OpaquePointer?
    deinit { sqlite3_close(pointer) }
  }

  private let handle = Handle()

  init(path: String) throws {
    guard sqlite3_open(path, &handle.pointer) == SQLITE_OK else {
      throw Failure(message: "\(path) could not be opened")
    }
  }

  func execute(_ sql: String) throws {
    guard sqlite3_exec(handle.pointer, sql, nil, nil, nil) == SQLITE_OK else { throw lastFailure }
  }

  func hasWritten() -> Bool { sqlite3_txn_state(handle.pointer, nil) == SQLITE_TXN_WRITE }

  /// The first column of the first row.
  func integer(_ sql: String) throws -> Int {
    var statement: OpaquePointer?
    sqlite3_prepare_v2(handle.pointer, sql, -1, &statement, nil)
    let value = sqlite3_step(statement) == SQLITE_ROW ? sqlite3_column_int64(statement, 0) : nil
    sqlite3_finalize(statement)
    guard let value else { throw lastFailure }
    return Int(value)
  }

  private var lastFailure: Failure {
    Failure(message: String(cString: sqlite3_errmsg(handle.pointer)))
  }
}
