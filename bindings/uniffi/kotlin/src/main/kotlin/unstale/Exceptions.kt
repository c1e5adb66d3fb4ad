package unstale

/** A call that unstale refused. The message says what was wrong and what to do. */
public sealed class UnstaleException(message: String) : RuntimeException(message)

/** A key, tag or nesting was over its limit. The cache and the transaction stay usable. */
public class LimitException internal constructor(message: String) : UnstaleException(message)

/** A transaction's calls came in the wrong order, or its block could not commit. */
public class TransactionException internal constructor(message: String) : UnstaleException(message)

/** A feed could not start, catch up, or read an event. */
public class FeedException internal constructor(message: String) : UnstaleException(message)

/** An entry would depend on a table or row whose changes the cache's feeds cannot report. */
public class UnknownTableException internal constructor(message: String) : UnstaleException(message)

/** A cache was used after [Cache.close]. */
public class ClosedException internal constructor(message: String) : UnstaleException(message)

/** A loader needs the key that it is loading. */
public class CycleException internal constructor(message: String) : UnstaleException(message)
