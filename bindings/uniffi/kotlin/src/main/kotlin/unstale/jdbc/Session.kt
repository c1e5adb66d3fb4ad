package unstale.jdbc

import java.sql.SQLException

/** The questions that the cache asks a transaction's connection. One that fails gets the safe answer. */
internal class Session(
    val adapter: Adapter,
    /** Loaders can use the connection of any block that they are in. */
    private val around: Session?,
) {
    /** A savepoint went wrong, so the transaction must not commit. */
    @Volatile
    var isBroken = false

    fun isSnapshot(): Boolean = ask(otherwise = true) { adapter.isSnapshot() }

    fun isUnwritten(): Boolean = ask(otherwise = false) { adapter.isUnwritten() } && around?.isUnwritten() != false

    private inline fun ask(otherwise: Boolean, question: () -> Boolean): Boolean = try {
        question()
    } catch (_: SQLException) {
        otherwise
    }
}
