// Cache.transaction: ending the database's transaction and the cache's together.
package unstale

import unstale.internal.RawBlock
import unstale.internal.RawBlockKind
import unstale.internal.RawBlockOptions
import unstale.jdbc.Adapter
import unstale.jdbc.Session
import unstale.jdbc.State
import java.sql.Connection

private const val ABORTED =
    "a statement failed and the error was caught, which aborted the transaction, so it was rolled back; " +
        "to carry on after an error, run that statement in a nested transaction block"
private const val ENDED_INSIDE =
    "the connection committed or rolled back inside the transaction block, so the cache's changes were " +
        "invalidated and any later work was rolled back; let the block end it"
private const val BROKEN_SAVEPOINT =
    "a nested transaction block could not be ended cleanly, so the transaction is rolled back; " +
        "do not interleave nested blocks from several coroutines"

/** Inline, so that [body] may suspend. */
internal inline fun <R> inBlock(
    store: Store,
    connection: Connection?,
    readOnly: Boolean,
    snapshot: Boolean?,
    body: (Frame, Block) -> R,
): R {
    val origin = Origin(null)
    val open = TransactionBlock.enter(store, origin, connection, readOnly, snapshot)
    val result =
        try {
            body(origin.frameOf(open.block), open.block)
        } catch (error: Throwable) {
            error.suppressing(open::fail)
            throw error
        }
    open.succeed()
    return result
}

/** Runs a clean-up whose own failure says less than this one. */
internal fun Throwable.suppressing(cleanUp: () -> Unit): Boolean = runCatching(cleanUp).onFailure(::addSuppressed).isSuccess

internal sealed class TransactionBlock(val block: Block) {
    abstract fun succeed()

    abstract fun fail()

    companion object {
        fun enter(store: Store, origin: Origin, connection: Connection?, readOnly: Boolean, snapshot: Boolean?): TransactionBlock {
            val ambient = origin.writingBlock
            if (connection == null) {
                // Inside another block its writes may be on that block's connection, so they wait for it.
                if (ambient != null) return Unconnected(ambient.nest(RawBlockKind.EAGER, ambient))
                val options = RawBlockOptions(RawBlockKind.EAGER, readOnly, snapshot != false, joined = false, publishes = true)
                return Unconnected(Block(native { store.raw.begin(options, origin.scope) }, null, null))
            }
            val around = generateSequence(ambient) { it.parent?.nearestOpen() }
            for (outer in around) {
                if (outer.session?.adapter?.drives(connection) == true) return Nested.open(outer, outer.session, ambient)
            }
            val session = Session(Adapter.of(connection), around.firstNotNullOfOrNull { it.session })
            val adapter = session.adapter
            try {
                // No snapshot exists until the first read, so the cache's transaction can begin second.
                val joined = adapter.begin(readOnly)
                val options = RawBlockOptions(RawBlockKind.DEFERRED, readOnly && adapter.trustsReadOnly, snapshot, joined, adapter.vouches)
                return Outermost(Block(native { store.raw.begin(options, origin.scope) }, session, ambient), session)
            } catch (error: Throwable) {
                error.suppressing(adapter::cancelBegin)
                throw error
            }
        }
    }
}

private class Unconnected(block: Block) : TransactionBlock(block) {
    override fun succeed() = block.end(RawBlock::commit)

    override fun fail() = block.endQuietly(RawBlock::rollback)
}

private class Nested(block: Block, private val session: Session, private val savepoint: java.sql.Savepoint) : TransactionBlock(block) {
    override fun succeed() {
        val isAborted = block.isOpen && session.adapter.isAborted()
        end(undoes = isAborted)
        if (isAborted) throw TransactionException(ABORTED)
    }

    override fun fail() = end(undoes = true)

    private fun end(undoes: Boolean) {
        try {
            if (!block.isOpen) throw TransactionException("the outer transaction ended while this nested block was open")
            if (!block.isInnermost) throw TransactionException(BROKEN_SAVEPOINT)
            if (undoes) session.adapter.connection.rollback(savepoint)
            session.adapter.release(savepoint)
        } catch (error: Throwable) {
            // What the database kept is unknown, so the staged work stays, to be invalidated.
            session.isBroken = true
            block.endQuietly(RawBlock::commit)
            throw error
        }
        block.end(if (undoes) RawBlock::rollback else RawBlock::commit)
    }

    companion object {
        fun open(outer: Block, session: Session, ambient: Block?): Nested {
            // The cache's comes first, so that no other coroutine can open one meanwhile.
            val block = outer.nest(RawBlockKind.DEFERRED, ambient)
            try {
                return Nested(block, session, session.adapter.connection.setSavepoint())
            } catch (error: Throwable) {
                block.endQuietly(RawBlock::commit)
                throw error
            }
        }
    }
}

private class Outermost(block: Block, private val session: Session) : TransactionBlock(block) {
    private val adapter = session.adapter

    override fun succeed() {
        try {
            prepare()
        } catch (error: Throwable) {
            error.suppressing { rollBack(isUncommitted = false) }
            throw error
        }
        try {
            adapter.connection.commit()
        } catch (error: Throwable) {
            val isRolledBack = error.suppressing(adapter::rollBack)
            block.end(if (isRolledBack && adapter.isFinal(error)) RawBlock::invalidateStaged else RawBlock::abandon)
            throw error
        }
        block.end(RawBlock::commit)
        adapter.restore()
    }

    override fun fail() {
        val isUncommitted = runCatching { !session.isBroken && block.hasStaged && adapter.inspect(closely = true) is State.Open }
        rollBack(adapter.vouches && isUncommitted.getOrDefault(false))
    }

    private fun prepare() {
        when (val state = adapter.inspect(closely = block.hasStaged)) {
            State.Aborted -> throw TransactionException(ABORTED)

            State.Ended -> throw TransactionException(ENDED_INSIDE)

            is State.Open -> {
                if (session.isBroken || !block.isInnermost) throw TransactionException(BROKEN_SAVEPOINT)
                block.prepare(state.sourceId)
            }
        }
    }

    /** Invalidates the block's changes, unless it is certain that none was committed inside it. */
    private fun rollBack(isUncommitted: Boolean) {
        val outcome = runCatching(adapter::rollBack)
        block.end(if (isUncommitted && outcome.isSuccess) RawBlock::rollback else RawBlock::invalidateStaged)
        outcome.getOrThrow()
    }
}
