package unstale.jdbc

import java.sql.Connection
import java.sql.SQLException
import java.sql.Savepoint

/** A savepoint that lasts as long as the transaction does, and so shows whether it has. */
private const val MARKER = "unstale_block"

/** The first 3.x whose checkpoint can be told to do nothing. */
private const val NOOP_CHECKPOINT_SINCE = 51

/** The adapter for sqlite-jdbc. */
internal class SqliteAdapter(connection: Connection) : Adapter(connection) {
    private var changes = 0L
    private var schema: Long? = null

    override val vouches get() = true
    override val trustsReadOnly get() = false

    override fun begin(readOnly: Boolean): Boolean {
        // Without auto-commit a transaction is always open, so what counts is whether it was used.
        val joined = (!wasAutoCommit || connection.metaData.databaseMinorVersion >= NOOP_CHECKPOINT_SINCE) && isReading()
        changes = totalChanges()
        if (!joined) {
            // `total_changes` leaves out DDL. Read inside the transaction, this would fix its
            // snapshot early, and its first write would fail whenever another had come between.
            schema = runCatching(::schemaVersion).getOrNull()
            if (!wasAutoCommit) connection.rollback()
        }
        super.begin(readOnly)
        execute("SAVEPOINT $MARKER")
        return joined
    }

    /** JDBC does not expose sqlite3_txn_state(), but a checkpoint is refused after a read or under a half-read cursor. */
    private fun isReading(): Boolean = try {
        execute("PRAGMA wal_checkpoint(NOOP)")
        false
    } catch (_: SQLException) {
        true
    }

    override fun isSnapshot() = true

    override fun isUnwritten(): Boolean {
        // A half-read INSERT ... RETURNING is not counted yet, but makes this throw.
        execute("SAVEPOINT unstale_probe")
        execute("RELEASE unstale_probe")
        return totalChanges() == changes && schemaVersion() == schema
    }

    override fun inspect(closely: Boolean): State = try {
        if (closely) execute("RELEASE $MARKER")
        State.Open()
    } catch (error: SQLException) {
        if (error.message?.contains("no such savepoint") != true) throw error
        State.Ended
    }

    // The database is in this process, so once the call has returned nothing more happens.
    override fun isFinal(error: Throwable) = true

    override fun release(savepoint: Savepoint) = connection.releaseSavepoint(savepoint)

    override fun rollBack() {
        // Some errors roll the transaction back by themselves, and the driver then cannot end it.
        // This opens one for it if there is none.
        runCatching { execute("SAVEPOINT $MARKER") }
        super.rollBack()
    }

    private fun totalChanges() = query("SELECT total_changes()") { getLong(1) }

    private fun schemaVersion() = query("PRAGMA schema_version") { getLong(1) }
}
