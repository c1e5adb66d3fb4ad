package unstale.jdbc

import unstale.logger
import java.sql.Connection
import java.sql.ResultSet
import java.sql.SQLException
import java.sql.Savepoint
import java.util.logging.Level

/** The state of the transaction that a block began. */
internal sealed interface State {
    /** [sourceId] is its id as a feed will give it. */
    class Open(val sourceId: String? = null) : State

    /** A statement failed, and COMMIT would roll back. */
    object Aborted : State

    /** It was committed or rolled back behind the block's back. */
    object Ended : State
}

/** Drives one transaction. This class knows only what JDBC says of any database. */
internal open class Adapter(val connection: Connection) {
    protected val wasAutoCommit = connection.autoCommit

    /** Whether it sees a transaction end early, so that puts can be published and a rollback is certain. */
    open val vouches: Boolean get() = false

    /** False if asking is so cheap that a read-only transaction is asked about writes too. */
    open val trustsReadOnly: Boolean get() = true

    /** Begins the transaction. True if the connection may already have been in one. */
    open fun begin(readOnly: Boolean): Boolean {
        if (wasAutoCommit) connection.autoCommit = false
        return !wasAutoCommit
    }

    /** Undoes a [begin] that failed. Work that was there before it is the caller's. */
    fun cancelBegin() {
        if (!wasAutoCommit) return
        try {
            connection.rollback()
        } finally {
            restore()
        }
    }

    open fun isSnapshot(): Boolean = when (connection.transactionIsolation) {
        Connection.TRANSACTION_READ_COMMITTED, Connection.TRANSACTION_READ_UNCOMMITTED -> false
        else -> true
    }

    /** Whether it has certainly not written. */
    open fun isUnwritten(): Boolean = false

    open fun isAborted(): Boolean = false

    /** Its state just before it ends. Unless [closely], only what costs no query is found out. */
    open fun inspect(closely: Boolean): State = State.Open()

    /** Whether a commit that threw [error] cannot land later. */
    open fun isFinal(error: Throwable): Boolean = false

    open fun release(savepoint: Savepoint) {
        try {
            connection.releaseSavepoint(savepoint)
        } catch (_: SQLException) {
            // Oracle and SQL Server have no such statement, and keep a savepoint until the end.
        }
    }

    /** If the rollback fails, auto-commit stays off: turning it on would commit. */
    open fun rollBack() {
        connection.rollback()
        restore()
    }

    /** The transaction is over, so a failure here must not look like its own. */
    fun restore() {
        try {
            if (wasAutoCommit) connection.autoCommit = true
        } catch (error: SQLException) {
            logger.log(Level.WARNING, "auto-commit could not be turned back on after a transaction", error)
        }
    }

    /** Whether [other] is its connection, perhaps in another wrapper. */
    fun drives(other: Connection): Boolean = other === connection || unwrapped(other) === unwrapped(connection)

    protected open fun unwrapped(wrapper: Connection): Any = runCatching { wrapper.unwrap(Connection::class.java) }.getOrNull() ?: wrapper

    protected fun execute(sql: String) {
        connection.createStatement().use { it.execute(sql) }
    }

    protected fun <T> query(sql: String, read: ResultSet.() -> T): T =
        connection.prepareStatement(sql).use { statement -> statement.executeQuery().use { it.apply { next() }.read() } }

    companion object {
        fun of(connection: Connection): Adapter = when (connection.metaData.databaseProductName) {
            "PostgreSQL" -> PostgresAdapter.of(connection)
            "SQLite" -> SqliteAdapter(connection)
            else -> null
        } ?: Adapter(connection)
    }
}
