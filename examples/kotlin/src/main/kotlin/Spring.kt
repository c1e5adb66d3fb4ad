import org.springframework.transaction.support.TransactionSynchronization
import org.springframework.transaction.support.TransactionSynchronizationManager
import unstale.Cache
import unstale.CacheView
import unstale.Transaction

class CacheSynchronization(val transaction: Transaction<*>) : TransactionSynchronization {
    override fun beforeCompletion() = transaction.prepare()

    override fun afterCompletion(status: Int) = when (status) {
        TransactionSynchronization.STATUS_COMMITTED -> transaction.commit()
        TransactionSynchronization.STATUS_ROLLED_BACK -> transaction.rollback()
        else -> transaction.abandon()
    }
}

/** This cache as Spring's current transaction sees it. */
fun <V> Cache<V>.current(): CacheView<V> {
    if (!TransactionSynchronizationManager.isActualTransactionActive()) return this
    val known = TransactionSynchronizationManager.getSynchronizations().filterIsInstance<CacheSynchronization>()
    // The database's transaction began first. For repeatable read, leave snapshot as true.
    val own = known.firstOrNull() ?: CacheSynchronization(begin(snapshot = false, joined = true))
    TransactionSynchronizationManager.registerSynchronization(own)
    return own.transaction.join(this)
}
