package unstale

import kotlinx.validation.api.dump
import kotlinx.validation.api.filterOutNonPublic
import kotlinx.validation.api.loadApiFromJvmClasses
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Test
import java.io.File

class PublicApiTest {
    @Test
    fun `the public API is the recorded one`() {
        val classes = File(Cache::class.java.protectionDomain.codeSource.location.toURI()).walk().filter { it.extension == "class" }
        val actual = classes.map(File::inputStream).loadApiFromJvmClasses().filterOutNonPublic().dump(StringBuilder()).toString()
        val (recorded, found) = listOf("bindings/uniffi/kotlin", "target/kotlin").map { File(it, "public-api.txt") }
        // Only the package can call the bridges to its private constructors.
        found.writeText(actual.replace(Regex(".*synthetic fun <init> .Lunstale/(internal|Store).*\n"), ""))
        val lines = recorded.readLines()
        assertEquals(emptyList<String>(), lines - found.readLines().toSet(), "what is public stays public")
        assertEquals(lines, found.readLines(), "if the addition is meant, copy $found to $recorded")
    }
}
