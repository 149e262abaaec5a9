package org.hashkv.spring;

import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.regex.Pattern;
import org.junit.jupiter.api.Test;

class ManualTest {
    @Test
    void everySampleIsAnExcerptOfCodeThatTheTestsRun() throws IOException {
        String code = withoutSpace(Files.readString(Path.of("src/test/java/org/hashkv/spring/ShopApplication.java"))
                + Files.readString(Path.of("src/test/java/org/hashkv/spring/CacheTest.java")));
        String manual = Files.readString(Path.of(System.getProperty("hashkv.root"), "docs", "spring.md"));
        List<String> samples = Pattern.compile("```java\n(.*?)```", Pattern.DOTALL)
                .matcher(manual).results().map(match -> match.group(1)).toList();

        assertFalse(samples.isEmpty());
        samples.forEach(sample -> assertTrue(code.contains(withoutSpace(sample)), sample));
    }

    private static String withoutSpace(String text) {
        return text.replaceAll("\\s", "");
    }
}
