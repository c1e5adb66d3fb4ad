// `make bench-kotlin`: the method is in docs/benchmarks.md.
package unstale

import com.github.benmanes.caffeine.cache.Caffeine
import unstale.internal.rawNothing

private const val ROUNDS = 15
private const val PASSES = 200
private val keys = Array(1000) { "price:$it" }

/** Keeps each result alive, so that the compiler cannot drop a call. */
var checksum = 0L

/** Inline, so that each contender has a loop of its own. */
private inline fun contender(crossinline call: (String) -> Int): () -> Double = {
    val began = System.nanoTime()
    var sum = 0L
    repeat(PASSES) { for (key in keys) sum += call(key) }
    checksum += sum
    (System.nanoTime() - began).toDouble() / PASSES / keys.size
}

fun main() {
    val strings = Cache(Codec.STRING)
    val objects = Cache(Codec.json<Map<String, Int>>())
    val caffeine = Caffeine.newBuilder().maximumSize(10_000).build<String, String>()
    keys.forEachIndexed { id, key ->
        strings.put(key, "12345.67", listOf(row("item", id)))
        objects.put(key, mapOf("id" to id, "cents" to 1499), listOf(row("item", id)))
        caffeine.put(key, "12345.67")
    }
    val contenders =
        mapOf(
            "An empty uniffi call with no arguments" to contender { rawNothing().let { 1 } },
            "An empty uniffi method from a string to bytes" to contender { strings.store.raw.echo(it).size },
            "get, a string" to contender { strings[it]!!.length },
            "getOrLoad, a string" to contender { strings.getOrLoad(it) { error("a miss") }.length },
            "get, two fields of JSON" to contender { objects[it]!!.size },
            "Caffeine getIfPresent" to contender { caffeine.getIfPresent(it)!!.length },
        )
    val rounds = List(ROUNDS) { contenders.values.map { it() } }
    val best = List(contenders.size) { index -> rounds.minOf { it[index] } }
    contenders.keys.zip(best) { name, nanos ->
        println("%-48s %7.1f ns %6.2fx %6.2fx".format(name, nanos, nanos / best[0], nanos / best[1]))
    }
}
