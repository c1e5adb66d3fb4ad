package unstale.conformance

import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.DynamicTest
import org.junit.jupiter.api.TestFactory
import org.junit.jupiter.api.assertTimeoutPreemptively
import unstale.Logs
import unstale.PATIENCE

class ConformanceTest {
    @TestFactory
    fun `with blocking loaders`() = tests(::ThreadCall)

    @TestFactory
    fun `with suspending loaders`() = tests(::CoroutineCall)

    private fun tests(newCall: () -> Call) =
        scenarios().map { (title, lines) -> DynamicTest.dynamicTest(title) { Logs().use { play(lines, Player(newCall)) } } }

    private fun play(lines: List<Line>, player: Player) = assertTimeoutPreemptively(PATIENCE) {
        lines.forEach { assertEquals(it.expected, player.play(it.words), it.place) }
        player.checkInvariants()
    }
}
