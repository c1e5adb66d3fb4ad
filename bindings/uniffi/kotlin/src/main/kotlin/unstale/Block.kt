package unstale

import unstale.internal.RawBlock
import unstale.internal.RawBlockKind
import unstale.jdbc.Session

/** A transaction, or a savepoint in one. Its native memory is freed as soon as it ends. */
internal class Block(
    val raw: RawBlock,
    val session: Session?,
    /** The ambient block when this one began. */
    val parent: Block?,
    /** The block that this one is a savepoint in. */
    private val outer: Block? = null,
) {
    val isOpen: Boolean get() = !raw.uniffiIsDestroyed && outer?.isOpen != false
    val isInnermost: Boolean get() = native { raw.isInnermost() }
    val hasStaged: Boolean get() = native { raw.hasStaged() }

    fun nearestOpen(): Block? = if (isOpen) this else parent?.nearestOpen()

    fun nest(kind: RawBlockKind, parent: Block?) = Block(native { raw.nest(kind) }, session, parent, this)

    /** The safe answer stands for the rest of the transaction if the connection cannot give one. */
    fun learnIsolation() = native { raw.learnIsolation(session?.isSnapshot() != false) }

    fun prepare(sourceId: String?) = native { if (raw.prepare(sourceId)) raw.awaitPeers() }

    fun end(how: RawBlock.() -> Unit) = native { raw.use(how) }

    /** For cleaning up after a failure, which says more than that the block had already ended. */
    fun endQuietly(how: RawBlock.() -> Unit) {
        try {
            if (!raw.uniffiIsDestroyed) end(how)
        } catch (_: TransactionException) {
            // The core has made whatever was staged safe.
        }
    }
}
