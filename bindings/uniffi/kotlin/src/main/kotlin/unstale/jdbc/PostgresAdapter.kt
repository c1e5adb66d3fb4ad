package unstale.jdbc

import org.postgresql.core.BaseConnection
import org.postgresql.core.TransactionState
import java.sql.Connection
import java.sql.SQLException
import java.sql.Savepoint

// The setting lasts as long as the transaction does, and so shows whether it has. Setting it takes
// no snapshot, so the application can still choose an isolation level afterwards.
private const val MARK = "SET LOCAL unstale.block = 'open'"
private const val STATE = "SELECT pg_catalog.current_setting('unstale.block', true) = 'open', pg_catalog.txid_current_if_assigned()"

// With the server's start time and the database, an id cannot be taken for another server's.
// Debezium knows a database only by its name.
private const val STATE_AND_DATABASE =
    "$STATE, (extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::bigint, " +
        "(SELECT oid::bigint FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()), " +
        "pg_catalog.current_database()::text"

/** A lost connection, a shutdown, a system or internal error, and "statement completion unknown". */
private val UNCLEAR_STATES = listOf("08", "57", "58", "XX", "40003")

/** The log carries 32-bit ids. */
private const val LOGGED_ID_BITS = 0xFFFFFFFFL

/** The adapter for pgjdbc, which knows the transaction's state without asking. */
internal class PostgresAdapter(connection: Connection, private val driver: BaseConnection) : Adapter(connection) {
    override val vouches get() = true

    override fun begin(readOnly: Boolean): Boolean {
        val joined = driver.transactionState != TransactionState.IDLE
        super.begin(readOnly)
        execute(if (readOnly && !joined) "SET TRANSACTION READ ONLY; $MARK" else MARK)
        return joined
    }

    override fun isUnwritten() = driver.transactionState == TransactionState.OPEN && query(STATE) { getBoolean(1) && getObject(2) == null }

    override fun isAborted() = driver.transactionState == TransactionState.FAILED

    override fun inspect(closely: Boolean): State = when {
        isAborted() -> State.Aborted

        !closely -> State.Open()

        else ->
            query(STATE_AND_DATABASE) {
                when {
                    !getBoolean(1) -> State.Ended
                    getObject(2) == null -> State.Open()
                    else -> State.Open("postgres:${getLong(3)}:${getLong(4)}:${getLong(2) and LOGGED_ID_BITS}@${getString(5)}")
                }
            }
    }

    override fun isFinal(error: Throwable): Boolean {
        val state = (error as? SQLException)?.sqlState
        return state != null && UNCLEAR_STATES.none(state::startsWith)
    }

    override fun release(savepoint: Savepoint) = connection.releaseSavepoint(savepoint)

    override fun unwrapped(wrapper: Connection): Any = runCatching { wrapper.unwrap(BaseConnection::class.java) }.getOrNull() ?: wrapper

    companion object {
        /** Null for another driver, or where this class cannot see pgjdbc's. */
        fun of(connection: Connection): Adapter? = try {
            PostgresAdapter(connection, connection.unwrap(BaseConnection::class.java))
        } catch (_: SQLException) {
            null
        } catch (_: NoClassDefFoundError) {
            null
        }
    }
}
