package unstale

import kotlinx.coroutines.future.await
import kotlinx.coroutines.withTimeoutOrNull
import unstale.internal.RawEntry
import unstale.internal.RawRead
import unstale.internal.RawStep
import unstale.internal.RawWake
import java.util.concurrent.CompletableFuture
import java.util.concurrent.TimeUnit
import java.util.concurrent.TimeoutException
import kotlin.time.Duration.Companion.nanoseconds

/** One call of `getOrLoad` after a miss. The native side decides each step; this waits and runs the loader. */
internal class ReadThrough(store: Store, entry: RawEntry, private val origin: Origin, blocks: Boolean) : AutoCloseable {
    val raw: RawRead = native { store.raw.readThrough(entry, origin.scope, blocks) }

    @Volatile
    var isRunning = true
        private set

    fun <V> run(codec: Codec<V>, loader: () -> V): V = drive(codec, { it.block() }) { frame -> frame.around(loader) }

    suspend fun <V> runSuspending(codec: Codec<V>, loader: suspend () -> V): V =
        drive(codec, { it.await() }) { frame -> frame.aroundSuspending(loader) }

    private inline fun <V> drive(codec: Codec<V>, wait: (Landing) -> Boolean, load: (Frame) -> V): V {
        var timedOut = false
        while (true) {
            when (val step = native { raw.step(timedOut) }) {
                is RawStep.Hit -> return codec.decode(step.value)
                RawStep.Ask -> origin.readingBlock?.learnIsolation()
                RawStep.Wait -> timedOut = !wait(Landing(raw))
                RawStep.Miss -> return load(origin.frameOf(this)).also { finish(codec.encode(it)) }
            }
        }
    }

    private fun finish(value: ByteArray) {
        val isUnwritten = origin.isUnwritten(raw::hingesOnWrites)
        native { raw.finish(value, isUnwritten) }?.let(logger::warning)
    }

    override fun close() {
        isRunning = false
        raw.use { it.cancel() }
    }
}

/** The end of another caller's load. Both ways to wait for it give false if it takes too long. */
private class Landing(read: RawRead) : RawWake {
    private val landed = CompletableFuture<Unit>()
    private val limitNanos = read.subscribe(this)

    override fun wake() {
        landed.complete(Unit)
    }

    fun block(): Boolean = try {
        limitNanos == 0L || landed.get(limitNanos, TimeUnit.NANOSECONDS) != null
    } catch (_: TimeoutException) {
        false
    }

    suspend fun await(): Boolean = limitNanos == 0L || withTimeoutOrNull(limitNanos.nanoseconds) { landed.await() } != null
}
