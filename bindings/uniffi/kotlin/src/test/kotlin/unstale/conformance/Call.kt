package unstale.conformance

import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Job
import kotlinx.coroutines.asContextElement
import kotlinx.coroutines.asCoroutineDispatcher
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.launch
import unstale.CacheView
import unstale.Failure
import unstale.Frame
import unstale.Tag
import unstale.eventually
import java.time.Duration
import java.util.concurrent.Callable
import java.util.concurrent.CompletableFuture
import java.util.concurrent.ExecutionException
import java.util.concurrent.Executors
import java.util.concurrent.Future
import java.util.concurrent.FutureTask
import java.util.concurrent.LinkedBlockingQueue
import kotlin.concurrent.thread

class Request(val view: CacheView<String>, val key: String, val tags: List<Tag>, val ttl: Duration?)

/** What a paused loader is told to do: give its result, or give null and stay paused. */
typealias Order = () -> String?

/**
 * A read-through call that runs beside the scenario. It starts in its starter's frame, which is what a
 * call made by a loader has.
 */
abstract class Call {
    protected val outcome = CompletableFuture<String>()

    @Volatile
    var hasLoaded = false
        protected set

    /** Returns once the call has ended, paused in its loader, or begun to wait. */
    abstract fun start(request: Request)

    abstract fun order(order: Order)

    abstract fun cancel()

    fun result(): String = unwrapped(outcome)

    fun <T> inLoader(work: () -> T): T {
        val task = FutureTask(Callable(work))
        order {
            task.run()
            null
        }
        return unwrapped(task)
    }

    protected fun settle(result: Result<String>) {
        result.fold(outcome::complete) { outcome.completeExceptionally(ExecutionException(it)) }
    }

    private fun <T> unwrapped(future: Future<T>): T = try {
        future.get()
    } catch (error: ExecutionException) {
        throw generateSequence<Throwable>(error) { it.cause }.first { it !is ExecutionException }
    }
}

class ThreadCall : Call() {
    private val orders = LinkedBlockingQueue<Order>()

    override fun start(request: Request) {
        val frame = Frame.current()
        val loader = {
            hasLoaded = true
            generateSequence(orders::take).firstNotNullOf { it() }
        }
        val thread =
            thread(isDaemon = true) {
                Frame.CURRENT.set(frame)
                settle(runCatching { request.view.getOrLoad(request.key, request.tags, request.ttl, loader) })
            }
        eventually { outcome.isDone || hasLoaded || thread.state == Thread.State.TIMED_WAITING }
    }

    override fun order(order: Order) = orders.put(order)

    override fun cancel() = order { throw Failure() }
}

class CoroutineCall : Call() {
    private val orders = Channel<Order>(Channel.UNLIMITED)
    private val executor = Executors.newSingleThreadExecutor { Thread(it).apply { isDaemon = true } }
    private lateinit var job: Job

    override fun start(request: Request) {
        job =
            CoroutineScope(executor.asCoroutineDispatcher() + Frame.CURRENT.asContextElement()).launch {
                settle(runCatching { request.view.getOrLoadSuspending(request.key, request.tags, request.ttl) { load() } })
            }
        // This runs once the coroutine has suspended or ended.
        executor.submit {}.get()
        job.invokeOnCompletion { executor.shutdown() }
    }

    private suspend fun load(): String {
        hasLoaded = true
        while (true) return orders.receive()() ?: continue
    }

    override fun order(order: Order) = orders.trySend(order).getOrThrow()

    override fun cancel() = job.cancel()
}
