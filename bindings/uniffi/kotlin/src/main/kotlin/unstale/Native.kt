package unstale

import unstale.internal.InternalException
import unstale.internal.RawException
import java.nio.charset.CharacterCodingException
import java.time.Duration
import java.util.logging.Logger

internal val logger: Logger = Logger.getLogger("unstale")

internal const val ENDED = "the transaction has ended; begin a new one"

/** Makes a generated call, and throws the package's exceptions in place of uniffi's. */
internal inline fun <R> native(call: () -> R): R = try {
    call()
} catch (error: Exception) {
    throw translated(error)
}

internal fun translated(error: Exception): Exception {
    val message = error.message.orEmpty()
    return when (error) {
        is RawException.Argument -> IllegalArgumentException(message)

        is RawException.Closed -> ClosedException(message)

        is RawException.Cycle -> CycleException(message)

        is RawException.Feed -> FeedException(message)

        is RawException.Limit -> LimitException(message)

        is RawException.Transaction -> TransactionException(message)

        is RawException.UnknownTable -> UnknownTableException(message)

        is CharacterCodingException -> IllegalArgumentException("a string has half of a surrogate pair", error)

        is InternalException -> IllegalStateException("unstale has a bug: $message")

        // This is uniffi's answer for a freed object, and an ended transaction is freed at once.
        is IllegalStateException -> TransactionException(ENDED)

        else -> error
    }
}

/** Nanoseconds, where the largest number stands for ever. The native side refuses a negative one. */
internal val Duration.saturatedNanos: Long
    get() =
        try {
            toNanos()
        } catch (_: ArithmeticException) {
            if (isNegative) Long.MIN_VALUE else Long.MAX_VALUE
        }
